"""Learned nuisance models: out-of-fold predictions, as further columns of the linear ones."""
