"""Tables of payoffs."""
