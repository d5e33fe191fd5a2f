"""Ordinary studies with a known truth, whose layouts the papers' simulations do not have."""

import numpy as np
import pandas as pd
from scipy.special import expit

from kit import PANEL

MSM = PANEL | {"model": "msm"}
INITIATION = PANEL | {"model": "initiation"}
POINT = {"treatment": "a", "outcome": "y"}


def long(**wide):
    """Arrays of (n, J), or (n, 1) for a value fixed within subjects, as one row for each visit."""
    shape = wide["a"].shape
    ids, times = np.indices(shape)
    columns = {"id": ids, "time": times} | wide
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})


def draw(log_odds, rng):
    return 1.0 * (rng.random(log_odds.shape) < expit(log_odds))


def chosen_once(rng, n, visits=4):
    """Each treated visit adds 0.5."""
    x = rng.standard_normal((n, 1))
    a = draw(0.5 * x, rng) * np.ones(visits)
    return long(a=a, x=x, y=0.5 * a.cumsum(axis=1) + 2 * x + rng.standard_normal(a.shape))


def sequential(rng, n, log_odds, visits=4):
    """Each treated visit adds 0.5. `log_odds(visit, l, last)` may be infinite."""
    u = rng.standard_normal(n)
    a, level = np.zeros((2, n, visits))
    for j in range(visits):
        last = a[:, j - 1] if j else np.zeros(n)
        level[:, j] = u - 0.5 * last + 0.7 * rng.standard_normal(n)
        a[:, j] = draw(log_odds(j, level[:, j], last), rng)
    y = 0.5 * a.cumsum(axis=1) + u[:, None] + rng.standard_normal((n, visits))
    return long(a=a, l=level, y=y)


def never_stops(visit, level, last):
    return np.where(last > 0, np.inf, -1 + 0.5 * level)


def leaves_before_a_visit(rng, n):
    """As `sequential`, but a high level makes a subject leave: the next row is then empty."""
    frame = sequential(rng, n, lambda visit, level, last: 0.5 * level)
    before = frame.groupby("id").l.shift()
    gone = (draw((-2 + 0.8 * before).fillna(-np.inf).to_numpy(), rng) > 0) & before.notna()
    frame.loc[gone, ["a", "l", "y"]] = np.nan
    return frame[gone.groupby(frame.id).cumsum() == gone].reset_index(drop=True)


def unequal_chances(rng, n, visits=1):
    """The effect is −0.5 where half are treated, and 1 where a tenth are: 0.25 on average."""
    z = rng.integers(2, size=(n, visits))
    p = np.where(z, 0.1, 0.5)
    a = 1.0 * (rng.random(z.shape) < p)
    return long(a=a, z=z, p=p, y=z + a * (-0.5 + 1.5 * z) + rng.standard_normal(z.shape))


def starters(rng, n, times, log_odds=lambda visit, x: -1.5 + 0.5 * x, per=1.0):
    """The outcome rises by 1 for each `per` units of time since the start. `times` is (n, J)."""
    x = rng.standard_normal((n, 1))
    hazards = np.hstack([log_odds(visit, x) for visit in range(times.shape[1])])
    a = np.minimum(draw(hazards, rng).cumsum(axis=1), 1)
    start = np.where(a > 0, times, np.inf).min(axis=1, keepdims=True)
    effect = np.maximum(times - start, 0) / per
    y = x * (1 + times / per / 3) + times / per + effect + rng.standard_normal(a.shape)
    return long(a=a, x=x, y=y, time=times, sex=rng.integers(2, size=(n, 1)))


def row_of(fitted, name, method="sandwich"):
    found = fitted.inference[method]
    rows = pd.concat([found, pd.DataFrame(found.attrs["summaries"])]).set_index("term")
    return rows.loc[name]


def assert_finds(fitted, name, truth, precision):
    """Within three standard errors, which must be small enough for that to mean something."""
    row = row_of(fitted, name)
    assert abs(row.estimate - truth) < 3 * row.std_error < precision, row


def warned(fitted, words):
    own = [text for found in fitted.inference.values() for text in found.attrs["warnings"]]
    return [text for text in fitted.warnings + own if words in text]
