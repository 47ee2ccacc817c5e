"""Files of named arrays, opened but not yet read."""
