# For whom does union membership raise wages? See README.md in this folder for the data.
data: wagepan.csv
id: nr
time: year
treatment: union
outcome: lwage
covariates: [union_lag, lwage_lag, educ, exper, black, hisp, married, poorhlth, rur, south,
             nrtheast, nrthcen, manuf, construc, trad, pub]
correlation: exchangeable
