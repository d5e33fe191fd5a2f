"""`family: survival`: the pooled logistic model of the hazard, and the risks that it implies."""
