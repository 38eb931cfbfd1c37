"""Reduce replications to tallies, and tallies to the summary cube. Nothing here reads a folder."""
