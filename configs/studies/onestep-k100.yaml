title: False coverage after selection, at n = 500 and K = 100
designs:
  - {name: jaman-inference, K: 100}
methods:
  sandwich:
  onestep-full:
  onestep-lasso:
  onestep-dantzig:
  onestep-full printed: {method: onestep-full, form: printed}
  simultaneous:
replicates: 150
batch: 10
