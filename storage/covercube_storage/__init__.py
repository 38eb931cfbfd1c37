"""Read and write the results folder of a covercube study: its cubes, its record of finished work and its lock.

This package knows no statistics. It is private to covercube; the folder's format is what is public.
"""
