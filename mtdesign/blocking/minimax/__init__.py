"""Designs that do best in the worst case."""
