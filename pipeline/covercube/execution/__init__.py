"""Decide where and when blocks of replications run, and take a run from its plan to its summary."""
