"""Model terms: their syntax, their values and their columns in a design matrix."""
