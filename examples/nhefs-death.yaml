# Does quitting smoking change the odds of death more for some? See README.md in this folder.
data: nhefs.csv
model: rule
family: binomial
goal: minimize
treatment: qsmk
outcome: death
covariates: [sex, race, age, C(education), smokeintensity, smokeyrs, C(exercise), C(active), wt71]
