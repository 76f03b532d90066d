"""Checks that the data were randomized as the formula says."""
