"""Estimators on plain arrays. They trust their arguments: `mtdesign.data` checks them.

Values on units have the shape (units, columns, draws). A fit is the case of one draw,
and a randomization test runs the same code on many. Any axis may have length one and
broadcast.
"""
