"""Calls a user's own methods, ancillaries and simulators, and records what they return, raise and warn of.

`function.py` says what a user's function must offer in any language, and `languages.py` picks the language.
"""
