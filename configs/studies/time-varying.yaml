title: A marginal structural model under time-varying confounding and dropout
designs:
  - {name: time-varying}
specs:
  weighted:
  no censoring weights: {censoring: null, missing: drop}
  unadjusted: {censoring: null, missing: drop, propensity.covariates: [a_lag]}
methods: [sandwich]
replicates: 1000
