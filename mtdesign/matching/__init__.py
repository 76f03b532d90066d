"""Distances, pairs and larger blocks, on plain arrays of points.

Work is limited by counts and never by the clock, and the random choices of the
heuristics come from fixed seeds, so equal input gives equal blocks.
"""
