"""Regression, y = mean + scale * error, with nuisance parameters."""
