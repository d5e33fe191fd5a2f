title: "Lok, Tables 2 and 3: coverage of the weighted risks"
designs:
  - {name: lok, n: [1000, 130], family: [gaussian, binomial]}
methods:
  conservative: {method: sandwich, variance: conservative, small_sample: none}
  conservative df: {method: sandwich, variance: conservative, small_sample: df}
  projected df: {method: sandwich, variance: projected, small_sample: df}
  stacked: {method: sandwich}
replicates: 8000
batch: 200
