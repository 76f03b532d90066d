"""Forming blocks and drawing the assignment."""
