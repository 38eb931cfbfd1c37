"""Independent observations from named laws, whose arguments are formulas in the parameters."""
