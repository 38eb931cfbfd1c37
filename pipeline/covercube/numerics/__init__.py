"""Compilation, random streams, optimisation and special functions. No statistics."""
