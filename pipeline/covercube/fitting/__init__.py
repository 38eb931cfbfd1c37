"""Maximising a likelihood: ascent, the global search and starting values. It knows no family."""
