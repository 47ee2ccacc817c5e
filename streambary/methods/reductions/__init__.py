"""Problems that are solved as others: a pair as one transport, and flat data in its own span."""
