title: The penalties of IPIC and DRIC beside the true optimism
designs:
  - {name: ninomiya-logit, n: 2000, beta: 0.2, alpha: 0.2, gamma: 0.4, wrong: [none, propensity, outcome]}
specs:
  IPIC: {lambda: 0.1}
  IPIC with SCAD: {lambda: 0.1, penalty: scad}
  DRIC: {lambda: 0.1, criterion: dric, propensity.covariates: [z]}
replicates: 1000
batch: 100
