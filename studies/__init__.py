"""Standing simulation studies, which fit through `pgest.fit` and judge what a user would read.

python -m studies.robustness           features of real studies, crossed with every model
python -m studies.robustness.truths    that study's truths, against simulated potential outcomes
python -m studies.small_samples        tests and intervals that rest on few subjects
python -m studies.learning             learners, the search for shapes, split and calibrate
python -m studies.lags                 intervals after selection at each lag
python -m studies.sensitivity          bounds beside a hidden confounder of known strength
"""
