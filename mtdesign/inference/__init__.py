"""From an experiment and its estimator to numbers: procedures, tests, diagnostics."""
