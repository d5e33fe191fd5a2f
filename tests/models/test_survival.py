"""`family: survival` against the R package ipw, and against its equations written out."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

import pgest
from kit import DATA, by_subject, command, fit, numerical_sandwich, ones_and, part, simulated, table
from nested_literal import peer
from pgest.data import budget, prepare, sample

PEER = {"model": "msm", "family": "survival", "effect_of": "current", "id": "id", "time": "time"}
PEER |= {"treatment": "A", "outcome": "event", "covariates": ["L"], "baseline": ["v"]}
PEER |= {"propensity": {"covariates": ["v", "L"]}, "censoring": {"covariates": ["v", "A", "L"]}}
ROWS = ["risk[0]", "risk[1]", "risk difference", "risk ratio"]
ROWS += ["restricted mean[0]", "restricted mean[1]", "restricted mean difference"]


@pytest.fixture(scope="module")
def ipw():
    frame, reference = peer("survival", 1)
    return frame, reference, fit(PEER, frame)


def errors(fitted, variance):
    rows = fitted.inference["sandwich"].attrs["variances"][variance]
    return {row["term"]: row["std_error"] for row in rows}


@pytest.mark.exact
def test_it_is_the_pooled_logistic_fit_of_ipw(ipw):
    _, reference, fitted = ipw
    found = {"A": part(fitted)["A"], "v": part(fitted, "treatment_free")["v"]}
    assert found == pytest.approx(reference["estimates"], abs=1e-6)
    known = reference["peer_standard_errors"]["A"]
    stacked = reference["stacked_standard_errors_not_from_peer"]["A"]
    assert errors(fitted, "conservative")["A"] == pytest.approx(known, abs=1e-6)
    assert errors(fitted, "stacked")["A"] == pytest.approx(stacked, abs=1e-6)
    assert part(fitted, "derived")["A (hazard ratio)"] == pytest.approx(np.exp(found["A"]))
    assert fitted.warnings == []


class Literal:
    """The four logistic models of the weights, the hazard's, and the means, as one stack."""

    def __init__(self, frame, form, horizon):
        self.frame, self.form, self.horizon = frame, form, horizon
        self.seen, before = frame.y.notna().to_numpy(), frame.groupby("id").a.shift(fill_value=0)
        frame = frame.assign(before=before)
        self.models = [
            (ones_and(frame, ["v", "l", "before"]), frame.a.to_numpy(), -1),
            (ones_and(frame, ["v", "a", "l"]), 1.0 * self.seen, -1),
            (ones_and(frame, ["v", "before"]), frame.a.to_numpy(), 1),
            (ones_and(frame, ["v", "a"]), 1.0 * self.seen, 1),
        ]
        doses = frame.groupby("id").a.cumsum()
        dose = {"cumulative": doses, "current": frame.a, "ever": doses > 0}[form]
        self.x = self.design(1.0 * dose.to_numpy(), frame.v.to_numpy(), frame.time.to_numpy())
        self.first, self.y = frame.groupby("id").first(), frame.y.fillna(0).to_numpy()
        self.s = frame.s.to_numpy()
        betas = [self.logistic(x, y, self.s) for x, y, _ in self.models]
        theta = self.logistic(self.x, self.y, self.weights(betas))
        means = np.average(self.predictions(theta), axis=0, weights=self.first.s)
        self.edges = np.cumsum([len(one) for one in (*betas, theta)])
        self.estimate = np.concatenate([*betas, theta, means])

    @staticmethod
    def logistic(x, y, weights):
        return sm.GLM(y, x, sm.families.Binomial(), var_weights=weights).fit(tol=1e-12).params

    def design(self, dose, v, time):
        intervals = time[:, None] == np.arange(1, self.frame.time.max() + 1)
        return np.column_stack([dose, dose * v, v, intervals])

    def weights(self, betas):
        ratio = np.ones(len(self.frame))
        for (x, y, power), beta in zip(self.models, betas, strict=True):
            ratio *= np.where(y == 1, expit(x @ beta), expit(-x @ beta)) ** power
        so_far = pd.Series(ratio).groupby(self.frame.id.to_numpy()).cumprod().to_numpy()
        return so_far * self.seen * self.s

    def predictions(self, theta):
        """Each subject's two risks, and two restricted means."""
        v, risks, areas = self.first.v.to_numpy(), [], []
        for arm in (0, 1):
            alive, area = np.ones(len(v)), 0
            for t in range(1, self.horizon + 1):
                dose = np.full(len(v), arm * (t if self.form == "cumulative" else 1))
                after = alive * (1 - expit(self.design(dose, v, np.full(len(v), t)) @ theta))
                alive, area = after, area + (alive + after) / 2
            risks.append(1 - alive)
            areas.append(area)
        return np.column_stack([*risks, *areas])

    def scores(self, estimate):
        *betas, theta, means = np.split(estimate, self.edges)
        pairs = zip(self.models, betas, strict=True)
        rows = [x * (self.s * (y - expit(x @ beta)))[:, None] for (x, y, _), beta in pairs]
        rows.append(self.x * (self.weights(betas) * (self.y - expit(self.x @ theta)))[:, None])
        averaged = (self.predictions(theta) - means) * self.first.s.to_numpy()[:, None]
        return np.hstack([by_subject(np.hstack(rows), self.frame.id), averaged])


@pytest.mark.exact
@pytest.mark.parametrize("form", ["cumulative", "current", "ever"])
def test_the_risks_and_their_errors_are_those_of_the_whole_stack(form):
    frame, spec, _ = simulated("survival", n=900, J=4, stops=True, modification=0.5)
    frame["s"] = 1 + frame.id % 3
    keys = {"propensity": {"covariates": ["v", "l", "lag(a, fill=0)"]}, "modifier_trends": False}
    fitted = fit(spec | keys, frame, effect_of=form, horizon=3, weights="s")
    found, literal = table(fitted, small_sample="none"), Literal(frame, form, 3)
    covariance = numerical_sandwich(literal.scores, literal.estimate)
    at = literal.edges[3]
    assert found.estimate[["a", "a:v"]].tolist() == pytest.approx(literal.estimate[at : at + 2])
    assert found.std_error["a"] == pytest.approx(covariance[at, at] ** 0.5, rel=1e-5)
    r0, r1, m0, m1 = literal.estimate[-4:]
    values = [r0, r1, r1 - r0, r1 / r0, m0, m1, m1 - m0]
    assert found.estimate[ROWS].tolist() == pytest.approx(values, abs=1e-7)
    slopes = np.zeros((7, 4))
    slopes[:4, :2] = [[1 / r0 / (1 - r0), 0], [0, 1 / r1 / (1 - r1)], [-1, 1], [-1 / r0, 1 / r1]]
    slopes[4:, 2:] = [[1, 0], [0, 1], [-1, 1]]
    # pgest leaves out the covariance of the baseline terms with the scores, whose mean is 0.
    expected = np.sqrt(np.diag(slopes @ covariance[-4:, -4:] @ slopes.T))
    assert found.std_error[ROWS].tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.exact
def test_the_projected_variance_leaves_out_the_numerators():
    frame, spec, _ = simulated("survival", n=900, J=4, stops=True, modification=0.5)
    keys = {"propensity": {"covariates": ["v", "l", "lag(a, fill=0)"]}, "modifier_trends": False}
    found = table(fit(spec | keys, frame), variance="projected", small_sample="none")
    literal = Literal(frame.assign(s=1.0), "current", 4)
    *betas, theta, _ = np.split(literal.estimate, literal.edges)
    scores = np.split(literal.scores(literal.estimate), literal.edges, axis=1)
    denominators, hazards = np.hstack(scores[:2]), expit(literal.x @ theta)
    net = scores[4] - denominators @ np.linalg.lstsq(denominators, scores[4])[0]
    information = (literal.x.T * literal.weights(betas) * hazards * (1 - hazards)) @ literal.x
    expected = np.linalg.norm(np.linalg.solve(information, net.T)[0])
    assert found.std_error["a"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("intervals", "stabilize"), [(16, True), (4, False)])
def test_it_finds_the_true_risks(intervals, stabilize):
    frame, spec, truth = simulated("survival", n=1500, J=intervals)
    keys = {"propensity": {"covariates": ["v", "l"]}, "inference": {"level": 0.999}}
    found = fit(spec | keys, frame, stabilize=stabilize).inference["sandwich"].set_index("term")
    for name, value in truth.items():
        assert found.lower[name] < value < found.upper[name], name


def test_an_interval_with_no_event_adds_no_risk(ipw):
    frame = ipw[0][ipw[0].groupby("id").event.transform("first") != 1]
    fitted = fit(PEER, frame[~frame.id.isin(frame.id[(frame.time == 4) & (frame.event == 1)])])
    never = fitted.summary["risks"]["curves"][0]
    assert never[0] == 0 < never[1] < never[2] == never[3] < never[4]
    with pytest.raises(pgest.EstimationError, match="no event within the horizon"):
        fit(PEER, frame, horizon=1)


def test_the_horizon_is_in_the_units_of_time(ipw):
    frame = ipw[0]
    plain, weeks = fit(PEER, frame, horizon=5), frame.assign(time=4 * frame.time)
    found = part(fit(PEER, weeks, horizon=20), "derived")[ROWS]
    assert found.tolist() == pytest.approx(part(plain, "derived")[ROWS] * [1, 1, 1, 1, 4, 4, 4])
    curves = {row["term"]: row for row in ipw[2].inference["sandwich"].attrs["curves"]}
    for key in ("estimate", "std_error"):
        assert curves["risk[1] at 5"][key] == pytest.approx(table(plain)[key]["risk[1]"])
    for horizon, message in ((44, "at most 40"), (18, "a multiple of 4")):
        with pytest.raises(pgest.InputError, match=message):
            fit(PEER, weeks, horizon=horizon)


def test_neither_row_order_nor_streaming_changes_a_result(ipw, monkeypatch, tmp_path):
    frame, _, expected = ipw
    for module in (prepare, sample):
        monkeypatch.setattr(module, "CHUNK_ROWS", 2_500)
    monkeypatch.setattr(budget, "BLOCK_ROWS", 1_300)
    frame.sample(frac=1, random_state=0).to_parquet(file := tmp_path / "data.parquet")
    found = pgest.fit(PEER, file, jobs=2, memory_limit="1MB", scratch=str(tmp_path))
    # The degrees of freedom come from two chunks, and so move with the chunks' size.
    ours, theirs = (
        one.inference["sandwich"][["estimate", "std_error"]] for one in (found, expected)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-7)


def test_a_stored_fit_gives_intervals_predictions_and_the_figure(ipw, tmp_path, capfd):
    spec, out = tmp_path / "spec.yaml", tmp_path / "out"
    spec.write_text(json.dumps(PEER | {"data": str(DATA / "peers/survival.csv")}))
    assert "competing event" in command(capfd, "fit", spec, "--out", out).out
    loaded, expected = pgest.load(out), table(ipw[2])
    pd.testing.assert_frame_equal(table(loaded), expected, rtol=0, atol=1e-8)
    predicted = loaded.predict(pd.DataFrame({"v": [0, 1]}))
    assert predicted.ratio.tolist() == pytest.approx([expected.estimate["A (hazard ratio)"]] * 2)
    assert predicted.recommended.tolist() == [1, 1]  # which lowers the hazard
    assert command(capfd, "report", out).status == 0
    assert "Always treated (A = 1)" in (out / "figure-risk.svg").read_text()
    assert "competing event" in (out / "report.html").read_text()


def test_the_bootstrap_agrees_with_the_sandwich():
    frame, spec, _ = simulated("survival", n=600, J=4)
    fitted = fit(spec, frame, propensity={"covariates": ["v", "l"]})
    ratios = table(fitted, "bootstrap", draws=40).std_error / table(fitted).std_error
    assert ratios.between(0.65, 1.45).all()


def test_learners_take_it():
    frame, spec, truth = simulated("survival", n=1200, J=4)
    fitted = fit(spec, frame, learners="flexible")
    assert {one["model"] for one in fitted.summary["learners"]} == {"propensity", "censoring"}
    found = table(fitted, level=0.999).loc["risk difference"]
    assert found.lower < truth["risk difference"] < found.upper


def trial(hazard, n=1500, intervals=8):
    """Treatment is drawn once. `hazard` takes it, and the interval's number."""
    rng = np.random.default_rng(0)
    ids, time = (index.ravel() for index in np.indices((n, intervals)))
    a, x = rng.integers(2, size=n)[ids], rng.standard_normal(n)[ids]
    y = 1.0 * (rng.random(len(a)) < hazard(a, time))
    frame = pd.DataFrame({"id": ids, "time": time, "A": a, "L": x, "event": y})
    return frame[frame.groupby("id").event.cumsum() == frame.event]


TRIAL = PEER | {"baseline": [], "propensity": {"value": 0.5}, "censoring": None}


@pytest.mark.parametrize(
    ("hazard", "intervals", "code"),
    [
        (lambda a, t: expit(-3 + a * (t - 3.5) / 4), 8, "hazards-not-proportional"),
        (lambda a, t: np.where(t == 0, 0.15, 0.02), 15, "hazard-trend"),
        (lambda a, t: expit(logit(0.25) - a), 4, "common-events"),
    ],
)
def test_a_doubtful_hazard_is_warned_of(hazard, intervals, code):
    assert code in fit(TRIAL, trial(hazard, intervals=intervals)).warning_codes


def test_a_sound_smooth_hazard_is_not():
    assert fit(TRIAL, trial(lambda a, t: expit(-3 - a), 1000, 15)).warnings == []


def test_doubtful_follow_up_is_told(ipw):
    frame = ipw[0]
    late = frame[(frame.id % 5 > 0) | (frame.time > 1)]
    assert "late-entry" in fit(PEER, late).warning_codes
    first_untreated = frame[frame.groupby("id").A.transform("first") == 0]
    assert any("were always treated" in text for text in fit(PEER, first_untreated).warnings)
    notes = fit(PEER, frame.dropna(), censoring=None).summary["notes"]
    left = frame.id[frame.C.eq(1) & (frame.time > 1)].nunique()
    assert any(f"The rows of {left} subjects end before the horizon" in note for note in notes)


@pytest.mark.parametrize("form", ["cumulative", "current"])
def test_a_binomial_fit_of_survival_data_names_this_family(ipw, form):
    fitted = fit(PEER, ipw[0], family="binomial", effect_of=form)
    assert "family: survival" in fitted.warnings[fitted.warning_codes.index("survival-data")]


def test_an_event_that_is_copied_to_later_rows_looks_like_survival_too():
    frame = trial(lambda a, t: 0 * a, 400, 4)
    frame["event"] = 1.0 * (frame.time >= frame.id % 9)
    assert "survival-data" in fit(TRIAL, frame, family="binomial").warning_codes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"family": "binomial", "horizon": 3}, "Set family: survival"),
        ({"outcome_at": "last"}, "Remove outcome_at"),
        ({"id": None, "time": None}, "a row for each subject and interval"),
    ],
)
def test_keys_that_do_not_suit_are_refused(ipw, keys, message):
    with pytest.raises(pgest.InputError, match=message):
        fit(PEER | keys, ipw[0])
