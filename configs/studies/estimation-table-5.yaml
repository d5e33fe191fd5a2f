title: "Jaman et al., estimation, Table 5: bias and standard errors"
designs:
  - {name: jaman-estimation, n: 500, setting: [1, 2]}
specs:
  penalized: {standardize: false}
  oracle: {penalty: none, modifiers: [l1, l2, l3, l4, l5, a_lag]}
vary: {correlation: [independence, exchangeable, unstructured]}
methods:
  sandwich: {variance: projected}
