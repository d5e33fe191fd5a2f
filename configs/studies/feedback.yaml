title: Treatment moves a later covariate
designs:
  - {name: feedback}
specs:
  independence: {correlation: independence}
  full: {weighting: full}
  sequential: {weighting: sequential}
methods: [sandwich]
replicates: 1000
