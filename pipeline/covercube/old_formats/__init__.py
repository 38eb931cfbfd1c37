"""Open and extend results folders of formats 1 and 2. The rest of the code sees only the current format.

`records` upgrades the manifest and the ledger as they are read, `summaries` a summary cube, and `predictors` the text
of a study. `tallies` and `replications` stand in for what those formats did not store.
"""
