"""Formulas parsed, and their terms evaluated as patsy would."""
