title: "Bian et al., Tables 1 and 2: error rate, value and selection"
designs:
  - {name: bian, family: [poisson, binomial], scenario: [1, 2], n: [500, 1000]}
specs:
  UA: {penalty: none, initial: a-learning, count_weights: bounded}
  PDR1: {initial: a-learning}
  PDR2: {initial: glm}
  UA as printed: {penalty: none, initial: a-learning}
  PDR2 as printed: {count_weights: printed, adaptive_exponent: 1, dispersion: 1}
replicates: 400
