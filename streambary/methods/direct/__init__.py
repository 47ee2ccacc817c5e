"""Problems that need no iterations."""
