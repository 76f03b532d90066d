"""What can be estimated. Each file makes the scores of one estimand."""
