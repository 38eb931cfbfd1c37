"""Check a fit's residuals against its model, and say in what other ways the data may have come about.

A family supplies a `FittedModel`. Each check in `checks.py` that applies to it may give a `Finding`, which has warnings
for the user and `World`s for the audit to simulate. The family then writes each world as the keys of a study.
"""
