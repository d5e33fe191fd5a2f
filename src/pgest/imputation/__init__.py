"""Multiple imputation of covariates, by chained equations that suit the analysis."""
