"""A user's function as a float64 batch: calling conventions, precision and probes."""
