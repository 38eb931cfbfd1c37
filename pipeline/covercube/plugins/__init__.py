"""A user's own functions: finding them, fingerprinting them, sending them to workers and calling them."""
