"""Write doubleml.json: DoubleML's sensitivity figures on pgest's nuisance predictions.

Run it where both are installed. It also prints how far pgest's own figures are from them. The
learners' cases are printed and not stored, since their predictions vary with LightGBM's version.
"""

import json
import warnings
from pathlib import Path

import doubleml
import numpy as np
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

import pgest
from pgest.data.parts import gathered

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
SHARES = {"outcome_share": 0.05, "treatment_share": 0.1}
AVERAGE, POPULATION = "Average effect", "Population average effect"

NHEFS = {"data": "nhefs.csv", "treatment": "qsmk", "outcome": "wt82_71", "missing": "drop"}
NHEFS["covariates"] = ["sex", "race", "age", "C(education)", "smokeintensity", "smokeyrs", "wt71"]
WAGES = {"data": "wagepan.csv", "id": "nr", "time": "year", "treatment": "union"}
WAGES |= {"outcome": "lwage", "covariates": ["union_lag", "lwage_lag", "educ", "exper", "manuf"]}
PLAIN = {"modifiers": [], "penalty": "none"}
FLEXIBLE = PLAIN | {"learners": "flexible"}
CASES = {
    "nhefs": (NHEFS | PLAIN, [AVERAGE, POPULATION]),
    "nhefs, a modifier": (NHEFS | PLAIN | {"modifiers": ["sex"]}, ["qsmk:sex", POPULATION]),
    "wages": (WAGES | PLAIN, [AVERAGE, POPULATION]),
    "wages, a modifier": (WAGES | PLAIN | {"modifiers": ["educ"]}, ["union:educ", POPULATION]),
    "nhefs, learners": (NHEFS | FLEXIBLE, [AVERAGE, POPULATION]),
    "wages, learners": (WAGES | FLEXIBLE, [AVERAGE, POPULATION]),
}


def predictions(fitted):
    """y, A, π, the two arms' means, the modifiers in the data's units, and the covariates."""
    system = fitted._analysis._system
    design = system.sample.designs["modifiers"]

    def of(block):
        rows, means = (
            system.equations.rows(block),
            system.equations.predictions(block, system.theta),
        )
        raw = rows.b * design.scale + design.center
        return rows.y, rows.a, rows.nuisance.probability, means.means, raw, rows.h

    return gathered(system.sample, of)


def model_of(term, y, a, p, means, b, h):
    """IRM for the population, and otherwise PLR.

    A modifier's treatment is A·x. pgest's equations predict that by π·x, and by a linear regression
    of the rest on A − π and the covariates.
    """
    if term == POPULATION:
        data = doubleml.DoubleMLData.from_arrays(p[:, None], y, a)
        given = {"ml_g0": means[:, 0], "ml_g1": means[:, 1], "ml_m": p}
        untrimmed = doubleml.utils.PSProcessorConfig(clipping_threshold=1e-12)
        learners = (DMLDummyRegressor(), DMLDummyClassifier())
        model = doubleml.DoubleMLIRM(data, *learners, ps_processor_config=untrimmed)
    else:
        r, x = a - p, b[:, -1]
        own, others = r * x, np.column_stack([r, h])
        if term != AVERAGE:
            own -= others @ np.linalg.lstsq(others, own, rcond=None)[0]
        effects = means[:, 1] - means[:, 0]
        slope = effects[0] if term == AVERAGE else np.polyfit(x, effects, 1)[0]
        data = doubleml.DoubleMLData.from_arrays(p[:, None], y, a * x)
        given = {"ml_l": means[:, 0] + a * effects - slope * own, "ml_m": a * x - own}
        model = doubleml.DoubleMLPLR(data, DMLDummyRegressor(), DMLDummyRegressor())
    return model.fit(external_predictions={"d": {k: v[:, None] for k, v in given.items()}})


def figures(model):
    """DoubleML's limits are one-sided, so its 97.5% are pgest's 95%."""
    model.sensitivity_analysis(SHARES["outcome_share"], SHARES["treatment_share"], level=0.975)
    found, influence = (
        model.sensitivity_params,
        model.framework.sensitivity_elements["psi_max_bias"],
    )
    values = {
        "estimate": model.coef,
        "robustness_value": found["rv"],
        "bound_lower": found["theta"]["lower"],
        "bound_upper": found["theta"]["upper"],
        "robustness_value_interval": found["rva"],
        "interval_lower": found["ci"]["lower"],
        "interval_upper": found["ci"]["upper"],
        "bias_scale_error": np.sqrt((influence**2).sum()) / len(influence),
    }
    return {key: float(np.ravel(value)[0]) for key, value in values.items()}


def main():
    warnings.simplefilter("ignore")
    stored = {}
    for name, (spec, terms) in CASES.items():
        fitted = pgest.fit(spec, EXAMPLES / spec["data"], jobs=1)
        ours = fitted.sensitivity(**SHARES).set_index("term")
        rows = {term: figures(model_of(term, *predictions(fitted))) for term in terms}
        for term, theirs in rows.items():
            gaps = [f"{k} {abs(ours.loc[term, k] - v):.1e}" for k, v in theirs.items() if k in ours]
            print(f"{name}, {term}: {', '.join(gaps)}")
        if "learners" not in spec:
            stored[name] = {"spec": spec, "rows": rows}
    document = {"doubleml": doubleml.__version__, "shares": SHARES, "cases": stored}
    (HERE / "doubleml.json").write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    main()
