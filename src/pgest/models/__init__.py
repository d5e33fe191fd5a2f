"""The estimators. Each yields estimates, and the equations that inference works from."""
