"""Sparse weighted estimation for two or more arms, and its criteria (Ninomiya)."""
