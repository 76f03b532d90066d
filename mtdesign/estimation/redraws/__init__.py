"""Statistics under the assignments that the design could have drawn."""
