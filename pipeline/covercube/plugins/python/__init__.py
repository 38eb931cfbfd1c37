"""Implements a user's function for Python: loading it, hashing it, sending it to workers and seeding it."""
