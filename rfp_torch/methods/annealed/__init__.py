"""Annealed fictitious play: the round in `method`, and its steps beside it."""
