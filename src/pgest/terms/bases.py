"""Expansions of one variable into columns, each with what it learned from the analysed rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Floats, Json


@dataclass(frozen=True)
class Linear:
    """(x - shift) / unit: a plain number, center() or scale()."""

    shift: float = 0.0
    unit: float = 1.0

    def suffixes(self) -> list[str]:
        return [""]

    def expand(self, x: Floats) -> Floats:
        return ((x - self.shift) / self.unit)[:, None]


@dataclass(frozen=True)
class Categories:
    """An indicator of each level but `reference`. The variable of text levels holds their codes.

    `names` are the levels' labels, where the data's file gives them.
    """

    levels: tuple[Any, ...]
    reference: int | None
    names: tuple[str, ...] = ()

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(map(level_label, self.levels))

    @property
    def is_text(self) -> bool:
        return isinstance(self.levels[0], str)

    def suffixes(self) -> list[str]:
        mark = "" if self.reference is None else "T."
        labels = (label for i, label in enumerate(self.labels) if i != self.reference)
        return [f"[{mark}{label}]" for label in labels]

    def expand(self, x: NDArray[Any]) -> Floats:
        indicators: Floats = (self._indicated[:, None] == x).T.astype(np.float64)
        return indicators

    @cached_property
    def _indicated(self) -> NDArray[Any]:
        values = np.arange(len(self.levels)) if self.is_text else np.array(self.levels)
        return values if self.reference is None else np.delete(values, self.reference)


@dataclass(frozen=True)
class Polynomial:
    """Polynomials of degree 1..d that are orthonormal over the analysed rows, as R's poly().

    With z = x - shift and q₀ = 1/norms₀: normsₖ₊₁·qₖ₊₁ = (z - meansₖ)·qₖ - normsₖ·qₖ₋₁.
    """

    shift: float
    means: tuple[float, ...]
    norms: tuple[float, ...]

    def suffixes(self) -> list[str]:
        return _numbered(len(self.means))

    def expand(self, x: Floats) -> Floats:
        z = x - self.shift
        q = [np.zeros(len(z)), np.full(len(z), 1 / self.norms[0])]
        for k, mean in enumerate(self.means):
            q.append(((z - mean) * q[-1] - self.norms[k] * q[-2]) / self.norms[k + 1])
        return np.array(q[2:]).T


@dataclass(frozen=True)
class Spline:
    """B-splines without the first, as R's bs() and ns(). `knots` include the two boundaries.

    A natural spline has no curvature at the boundaries, and is a straight line beyond them.
    """

    knots: tuple[float, ...]
    degree: int
    natural: bool

    def suffixes(self) -> list[str]:
        return _numbered(len(self.knots) - 2 + (1 if self.natural else self.degree))

    def expand(self, x: Floats) -> Floats:
        inside = np.clip(x, self.knots[0], self.knots[-1]) if self.natural else x
        columns: Floats = self._curves(inside)
        beyond = np.flatnonzero(x != inside)
        if len(beyond):
            columns[beyond] += (x - inside)[beyond, None] * self._curves(inside[beyond], nu=1)
        return columns

    @cached_property
    def _curves(self) -> Any:
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, self.degree, mode="edge")
        weights = np.eye(len(knots) - self.degree - 1)[:, 1:]
        if self.natural:
            curvature = BSpline(knots, weights, self.degree)(knots[[0, -1]], nu=2)
            weights = weights @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        return BSpline(knots, weights, self.degree)


@dataclass(frozen=True)
class Step:
    """1 where x is `above` the `cut`, or else where it is not. `source` names x."""

    source: str
    cut: float
    above: bool

    def suffixes(self) -> list[str]:
        return [""]

    def expand(self, x: Floats) -> Floats:
        return 1.0 * ((x > self.cut) == self.above)[:, None]


@dataclass(frozen=True)
class Hinge(Step):
    """How far x is `above` the `cut`, or else below it, and 0 on the other side."""

    def expand(self, x: Floats) -> Floats:
        return np.maximum(x - self.cut if self.above else self.cut - x, 0)[:, None]


@dataclass(frozen=True, kw_only=True)
class LevelSet(Categories):
    """One indicator, of the levels at the positions `members`. `source` names the variable."""

    source: str
    members: tuple[int, ...]

    def suffixes(self) -> list[str]:
        return [""]

    def expand(self, x: NDArray[Any]) -> Floats:
        return 1.0 * np.isin(x, self._indicated[list(self.members)])[:, None]


Basis = Linear | Categories | Polynomial | Spline | Step
_KINDS: dict[str, type[Basis]] = {
    kind.__name__.lower(): kind
    for kind in (Linear, Categories, Polynomial, Spline, Step, Hinge, LevelSet)
}


def basis_to_json(basis: Basis) -> Json:
    state = {field.name: getattr(basis, field.name) for field in fields(basis)}
    state = {k: list(v) if isinstance(v, tuple) else v for k, v in state.items()}
    return {"kind": type(basis).__name__.lower(), **state}


def basis_from_json(stored: Json) -> Basis:
    state: Json = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    return _KINDS[state.pop("kind")](**state)


def level_label(level: float | str) -> str:
    return level if isinstance(level, str) else repr(float(level) + 0.0).removesuffix(".0")


def distinct_names(codes: Sequence[str], labels: Mapping[str, str]) -> dict[str, str]:
    """Each code's label, or itself. A label that two codes share is told apart by the code."""
    names = [labels.get(code, code) for code in codes]
    pairs = zip(codes, names, strict=True)
    return {code: name if names.count(name) == 1 else f"{name} ({code})" for code, name in pairs}


def _numbered(count: int) -> list[str]:
    return [f"[{i + 1}]" for i in range(count)]
