"""Frames and columns of any kind, as plain numbers and ordered labels."""
