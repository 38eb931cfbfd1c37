"""Open and extend results folders of formats 1 and 2. Whatever differs in those formats is known only here."""
