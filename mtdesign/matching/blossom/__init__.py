"""Edmonds' (1965) blossom algorithm for minimum-weight perfect matching.

Libraries that solve this problem return the matching alone. Here the dual solution is
kept and can be repaired after edges are added, so a sparse graph's optimum can be
proved, or extended, to the complete graph (Cook and Rohe 1999).

The same functions run in the interpreter, on lists, and compiled, on arrays.

Where several matchings are optimal, the order of the events and the rounding of their
times choose one, and with it the assignment that a seed gives. Neither may change.
"""
