"""How strong a confounder that the data lack would have to be: bounds, E-values and controls."""
