"""Arrays, measures and datasets to files, atomically."""
