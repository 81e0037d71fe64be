"""Frames, formulas and checks: from a user's input to plain arrays."""
