"""Tests, predictions, diagnostics, plots and summaries of a fit."""
