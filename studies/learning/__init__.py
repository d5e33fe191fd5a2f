"""Learned nuisance models, discovered modifiers, sample splitting and calibration."""
