"""Popular matchings."""
