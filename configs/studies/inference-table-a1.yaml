title: "Jaman et al., inference, Table A1: selection at K = 20 and 50"
designs:
  - {name: jaman-inference, K: [20, 50], n: [500, 800, 1200]}
specs:
  paper: {standardize: false}
vary: {correlation: [independence, exchangeable, unstructured]}
