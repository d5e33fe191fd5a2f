# That the paper estimated σ² in this way is a conjecture: it names no estimator.
title: "Ninomiya, Table 2 at N = 40, with σ² from the full fit"
designs:
  - {name: ninomiya-gaussian, p: [8, 16, 32], theta: [0.2, 0.4], n: 40, sigma2: full-fit}
specs:
  QICw: {criterion: qicw}
  IPCp:
replicates: 200
