"""From an assignment to the model that analyses it."""
