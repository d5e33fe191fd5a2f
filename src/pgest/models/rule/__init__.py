"""Doubly robust treatment rules, for counts and binary outcomes too (Bian et al.)."""
