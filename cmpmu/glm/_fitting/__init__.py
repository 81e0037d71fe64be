"""Families, likelihood, solver and boundaries: from arrays to estimates."""
