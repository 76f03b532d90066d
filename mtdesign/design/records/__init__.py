"""The record of a draw, and the ways to keep, reopen and check a design."""
