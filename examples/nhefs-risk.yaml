# By what factor does quitting smoking change the risk of death by 1992?
data: nhefs.csv
treatment: qsmk
outcome: death
covariates: [sex, race, age, C(education), smokeintensity, smokeyrs, C(exercise), C(active), wt71]
modifiers: [sex, age, smokeintensity]
link: log
