"""Defines the public functions. Each command of the command line calls one of them."""
