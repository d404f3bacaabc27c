"""Errors, tensors and the clock: what every other folder uses."""
