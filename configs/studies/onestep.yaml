title: False coverage after selection, at n = 500
designs:
  - {name: jaman-inference, K: [20, 50], weak: false}
  - {name: jaman-inference, K: 20, weak: true}
methods:
  sandwich:
  onestep-full:
  onestep-lasso:
  onestep-dantzig:
  onestep-full printed: {method: onestep-full, form: printed}
  simultaneous:
