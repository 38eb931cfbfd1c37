"""Numerical tools that know no model: compilation, random streams, linear algebra and special functions."""
