"""Readers of distance matrices, sample metadata and feature tables."""
