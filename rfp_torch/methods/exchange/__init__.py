"""One x against its worst case: the exchange method, and its local steps."""
