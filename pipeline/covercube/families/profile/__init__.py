"""The profile fitter, which serves every family that has nuisance parameters. It knows no law.

A family supplies a simulator (`design.py`) and an objective (`objective.py`, `hooks.py`). All else is here: starting
values, the global search, holding an interest that may be a formula, identification, standard errors, r and Q.
"""
