title: "Jaman et al., inference, Table A1: selection at K = 100"
designs:
  - {name: jaman-inference, K: 100, n: [500, 800, 1200]}
specs:
  paper: {standardize: false}
vary: {correlation: [independence, exchangeable, unstructured]}
replicates: 150
batch: 10
