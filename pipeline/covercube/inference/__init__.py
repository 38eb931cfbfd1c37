"""Analyse real data: `infer` gives each method's interval, and `audit` simulates how well each covers."""
