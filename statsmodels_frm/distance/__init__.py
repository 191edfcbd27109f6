"""Distances between samples, and the tests that fitted models give on them."""
