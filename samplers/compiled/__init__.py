"""Whole kernel steps in C++: one small library, compiled once, that takes the traced potential as data."""
