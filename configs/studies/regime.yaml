title: The regret of a regime with 20 candidates at each of three stages
designs:
  - {name: stages, J: 3, candidates: 20, strength: [1, 2]}
specs:
  unpenalized: {penalty: none}
  selected:
methods: [onestep-full]
replicates: 300
