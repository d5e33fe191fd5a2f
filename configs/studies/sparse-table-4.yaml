title: "Ninomiya, Table 4: IPIC, DRIC and QICw"
designs:
  - {name: ninomiya-logit, beta: [0.1, 0.2]}
  - {name: ninomiya-logit, alpha: 0.2}
  - {name: ninomiya-logit, gamma: 0.4}
  - {name: ninomiya-logit, n: 400}
  - {name: ninomiya-logit, m: 5}
  - {name: ninomiya-logit, H: [6, 8]}
  - {name: ninomiya-logit, p: [3, 4]}
  - {name: ninomiya-logit, wrong: [propensity, outcome]}
specs:
  QICw: {criterion: qicw}
  IPIC:
  DRIC: {criterion: dric, propensity.covariates: [z]}
replicates: 200
