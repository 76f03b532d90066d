"""From a formula and a table to one validated, immutable experiment."""
