title: "Bian et al., Tables 1 and 2: error rate, value and selection"
designs:
  - {name: bian, family: [poisson, binomial], scenario: [1, 2], n: [500, 1000]}
specs:
  UA: {penalty: none, initial: a-learning}
  PDR1: {initial: a-learning}
  PDR2: {initial: glm}
  PDR2 as printed: {adaptive_exponent: 1, dispersion: 1}
replicates: 400
