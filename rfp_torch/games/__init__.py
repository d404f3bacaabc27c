"""A game as the user states it, and as the methods see it."""
