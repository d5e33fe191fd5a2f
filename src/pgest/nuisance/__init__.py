"""The models of treatment, of dropout and of the outcome that an estimator leans on."""
