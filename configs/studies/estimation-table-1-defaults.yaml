title: The default scaling and the criteria, on the exchangeable cells of Table 1
designs:
  - {name: jaman-estimation, setting: [1, 2], sigma2: [1, 4], rho: [0, 0.25]}
vary: {criterion: [dric, wald]}
