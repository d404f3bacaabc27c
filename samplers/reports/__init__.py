"""Draws with their diagnostics, and targets whose moments are known."""
