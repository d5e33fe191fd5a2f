title: The hazard ratio and the risks, under time-varying confounding and dropout
designs:
  - {name: survival}
  - {name: survival, stops: true}
  - {name: survival, stops: true, effect_of: cumulative, effect: -0.12}
  - {name: survival, J: 24, modification: 0.4}
methods: [sandwich]
replicates: 500
