title: The exchangeable cells of Table 1, with τ = log n
designs:
  - {name: jaman-estimation, setting: [1, 2], sigma2: [1, 4], rho: [0, 0.25]}
specs:
  paper: {standardize: false, tau: log-n}
