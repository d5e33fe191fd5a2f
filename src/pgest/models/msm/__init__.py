"""Marginal structural models, by inverse probability of treatment weighting (Lok)."""
