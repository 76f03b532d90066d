"""The mixed-integer programs behind minimax blocks."""
