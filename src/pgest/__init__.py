"""Penalized G-estimation of effect modification, with intervals that stay valid after selection."""

__version__ = "0.1.0"
