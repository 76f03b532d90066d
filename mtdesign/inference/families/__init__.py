"""Several fits of one experiment: their joint covariance and corrected p-values."""
