"""From Sums to estimates and covariances."""
