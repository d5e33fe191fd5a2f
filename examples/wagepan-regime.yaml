# In which years should a man be in a union, for the highest total of his log wages?
data: wagepan.csv
model: regime
id: nr
time: year
treatment: union
outcome: lwage
outcome_at: sum
covariates: [educ, exper, black, hisp, married, lwage_lag, union_lag]
modifiers: [educ, married, union_lag]
