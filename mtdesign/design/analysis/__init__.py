"""From an assignment to its balance, its summary and its model."""
