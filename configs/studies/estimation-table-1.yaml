title: "Jaman et al., estimation, Table 1: selection at n = 200"
designs:
  - {name: jaman-estimation, setting: [1, 2], sigma2: [1, 4], rho: [0, 0.25]}
specs:
  paper: {standardize: false}
vary: {correlation: [independence, exchangeable, unstructured]}
