"""Turns the text of a formula into machine code, without ever running the text as Python."""
