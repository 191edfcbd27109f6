"""Regression on pairwise outcomes, with valid standard errors."""
