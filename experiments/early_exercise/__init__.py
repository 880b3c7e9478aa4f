"""Both bounds on options with early exercise."""
