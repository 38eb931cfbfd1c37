"""From the text of a formula to machine code, without ever running the text."""
