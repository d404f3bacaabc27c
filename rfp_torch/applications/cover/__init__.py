"""Submodular cover."""
