"""Replications to tallies to the summary cube. Arrays in, arrays out."""
