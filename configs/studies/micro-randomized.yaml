title: A micro-randomized trial
designs:
  - {name: micro-randomized}
methods: [sandwich]
replicates: 1000
