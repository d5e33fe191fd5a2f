"""Intervals and tests, written against a model's equations and never against a model."""
