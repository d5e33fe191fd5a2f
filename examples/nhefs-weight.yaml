# How much weight does quitting smoking add? See README.md in this folder for the data.
data: nhefs.csv
model: msm
treatment: qsmk
outcome: wt82_71
covariates:
  [sex, race, C(education), C(exercise), C(active), age, I(age**2), smokeintensity,
   I(smokeintensity**2), smokeyrs, I(smokeyrs**2), wt71, I(wt71**2)]
censoring:
  covariates: [qsmk, sex, race, C(education), C(exercise), C(active), age, I(age**2),
               smokeintensity, I(smokeintensity**2), smokeyrs, I(smokeyrs**2), wt71, I(wt71**2)]
