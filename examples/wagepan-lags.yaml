# Does a year in a union still raise wages one and two years later?
data: wagepan.csv
id: nr
time: year
treatment: union
outcome: lwage
covariates: [educ, exper, black, hisp, married, south, lwage_lag, union_lag]
modifiers: [educ, black, hisp, married]
lags: 2
