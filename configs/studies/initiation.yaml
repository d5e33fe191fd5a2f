title: The effect of starting treatment, under time-varying confounding and dropout
designs:
  - {name: initiation}
specs:
  doubly robust:
  wrong outcome model: {covariates: [y]}
  wrong propensity: {propensity.covariates: []}
  plain: {estimator: plain}
  unadjusted: {covariates: [y], propensity.covariates: [], censoring: null, missing: drop}
methods: [sandwich]
replicates: 1000
