title: Joint coverage and power, at K = 20
designs:
  - {name: jaman-inference, n: [500, 1200]}
methods: [upos, simultaneous]
