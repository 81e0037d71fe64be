"""Matrices, dense or sparse. No code outside this folder asks which of the two it has."""
