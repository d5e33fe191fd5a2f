title: Intervals for a rule's terms
designs:
  - {name: bian, family: [poisson, binomial], scenario: [1, 2], n: 2000}
methods: [sandwich, onestep-full]
