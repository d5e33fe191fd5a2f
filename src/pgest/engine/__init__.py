"""Runs any recipe: fit, select, check, store and restore. Nothing here knows a model."""
