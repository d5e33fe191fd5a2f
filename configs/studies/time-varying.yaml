title: A marginal structural model under time-varying confounding and dropout
designs:
  - {name: time-varying, strength: [0.25, 0.4]}
specs:
  weighted:
  no censoring weights: {censoring: null, missing: drop}
  unadjusted: {censoring: null, missing: drop, propensity.covariates: [a_lag]}
methods: [sandwich]
replicates: 2000
