"""From a file to a validated panel and its design matrices."""
