"""Estimators on plain arrays. They trust their arguments: `mtdesign.data` checks them.

Units lie along the last axis, sorted by arm and block, with columns before them. Any
axes further left are redrawn assignments, so a randomization test runs a fit's code.
"""
