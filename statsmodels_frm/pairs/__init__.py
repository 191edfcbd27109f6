"""Subjects, their ids, and matrices over pairs of them."""
