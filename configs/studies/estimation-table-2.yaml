title: "Jaman et al., estimation, Table 2: selection at n = 500"
designs:
  - {name: jaman-estimation, n: 500, setting: [1, 2], alpha: [0.4, 0.8]}
specs:
  paper: {standardize: false}
vary: {correlation: [independence, exchangeable, unstructured]}
