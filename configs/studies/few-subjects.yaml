title: Small-sample corrections, with 30 subjects
designs:
  - {name: micro-randomized, n: 30, J: 10}
methods:
  none: {method: sandwich, small_sample: none}
  df: {method: sandwich, small_sample: df}
  leverage: {method: sandwich, small_sample: leverage}
replicates: 2000
