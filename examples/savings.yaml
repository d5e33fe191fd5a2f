# Whom does an employer's offer of a 401(k) plan get to join one?
data: savings.csv
treatment: e401k
outcome: p401k
covariates: [inc, age, fsize, marr, male, pira]
criterion: wald
learners: flexible
