"""Problems that are solved as others: TV as a balanced one, and flat data in its own span."""
