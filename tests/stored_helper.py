"""What stored_functions.with_imported_helper imports."""


def noise(rng, n):
    return rng.exponential(size=n)
