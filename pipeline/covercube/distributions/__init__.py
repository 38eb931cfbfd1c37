"""One home for each law: all that covariates and the families need of it."""
