"""What a fit's residuals say against its model, for the audit."""
