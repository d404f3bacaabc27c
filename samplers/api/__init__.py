"""The entry points: arguments in, draws out."""
