"""The search for the shapes of effect modification: thresholds, bends, sets and products."""
