"""Builds the tables of a study."""
