"""The coarse structural nested mean model: the effect of starting treatment (Lok)."""
