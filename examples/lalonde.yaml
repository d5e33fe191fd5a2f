# For whom does job training raise earnings? See README.md in this folder for the data.
data: lalonde.csv
model: sparse-ipw
treatment: treat
outcome: re78
covariates: [age, educ, black, hisp, marr, nodegree, re74, re75, I(re74 == 0), I(re75 == 0)]
contrast: [-1, 1]
