title: "Jaman et al., estimation, Table 3: double robustness"
designs:
  - {name: jaman-estimation, n: 500, nonlinear: -0.8}
specs:
  1 propensity right: {standardize: false}
  2 outcome right:
    standardize: false
    covariates: &right [l1, l2, l3, l4, l5, l6, exp(l5), a_lag, x1, x2, x3, x4, x5, x6, x7, x8, x9, x10]
    propensity.covariates: []
  3 both right: {standardize: false, covariates: *right}
  4 both wrong: {standardize: false, propensity.covariates: []}
vary: {correlation: [independence, exchangeable, unstructured]}
