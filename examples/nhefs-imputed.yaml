# Does quitting smoking change the risk of death, given income and cholesterol, which some lack?
data: nhefs-income.csv
treatment: qsmk
outcome: death
goal: minimize
covariates: [sex, race, age, I(age**2), smokeintensity, smokeyrs, income, cholesterol]
modifiers: [sex, age, income, cholesterol]
missing: impute
