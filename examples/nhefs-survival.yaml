# Does quitting smoking change survival over ten years? See README.md in this folder.
data: nhefs-survival.csv
model: msm
family: survival
effect_of: current
id: seqn
time: {stop: months, step: 6}
horizon: 120
time_trend: categories
treatment: qsmk
outcome: death
covariates: [sex, race, "poly(age, 2)", C(education), "poly(smokeintensity, 2)", "poly(smokeyrs, 2)",
  C(exercise), C(active), "poly(wt71, 2)"]
