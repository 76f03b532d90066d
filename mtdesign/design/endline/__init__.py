"""Endline data joined to the assignment: with certainty, or not at all."""

from mtdesign.design.endline.join import outcome_frame

__all__ = ["outcome_frame"]
