"""One-parameter curved exponential families of independent samples."""
