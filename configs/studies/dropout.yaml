title: Informative dropout
designs:
  - {name: dropout}
specs:
  complete rows: {censoring: null, missing: drop}
  censoring weights:
methods: [sandwich]
replicates: 1000
