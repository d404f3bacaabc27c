"""Cutting planes from values and membership tests, with a proved gap."""
