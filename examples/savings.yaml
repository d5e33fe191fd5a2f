# Whom does an employer's offer of a 401(k) plan get to join one?
data: savings.csv
treatment: e401k
outcome: p401k
covariates: [inc, age, fsize, marr, male, pira]
criterion: wald
learners: flexible
labels:
  e401k: 401(k) eligibility
  p401k: the probability of joining
  inc: income
  fsize: family size
  marr: married
  pira: IRA ownership
units: {inc: thousand dollars, age: years}
