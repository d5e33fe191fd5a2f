"""One analysis from the fits to several imputations."""
