"""Transport to one measure: exact, between groups, and with the entropic kernel."""
