"""Defines the probability laws, one to a file, with all that covariates and the model families need of them."""
