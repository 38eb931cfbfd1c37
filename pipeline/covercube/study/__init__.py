"""Reads and checks a study file, and resolves it to a `Spec`, from which everything else works."""
