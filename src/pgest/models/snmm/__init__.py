"""Penalized G-estimation of a structural nested mean model (Jaman et al.)."""
