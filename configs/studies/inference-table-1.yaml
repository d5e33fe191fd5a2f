# The paper's whole grid, which takes about ten core-hours. onestep.yaml and joint.yaml hold the
# cells that docs/validation.md reports.
title: "Jaman et al., inference, Table 1 and Figures 1 and 2: power, length and false coverage"
designs:
  - {name: jaman-inference, K: [20, 50, 100], n: [500, 800, 1200]}
specs:
  paper: {standardize: false}
vary: {correlation: [independence, exchangeable, unstructured]}
methods: [sandwich, upos, onestep-full, onestep-lasso, onestep-dantzig]
replicates: 150
batch: 10
