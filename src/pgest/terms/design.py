"""A design matrix's recipe: its terms, and all that they learned from the analysed rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pgest.arrays import Bools, Floats, Ints, Json
from pgest.terms.bases import Basis, Linear, basis_from_json, basis_to_json

Variables = Mapping[str, NDArray[Any]]


class CodedFactor(NamedTuple):
    name: str
    variable: str
    basis: Basis


@dataclass(frozen=True)
class CodedTerm:
    """The products of one column of each factor. The first factor's column varies fastest.

    The columns named in `omitted` are left out, which pools their levels with the reference.
    """

    factors: tuple[CodedFactor, ...]
    omitted: tuple[str, ...] = ()

    @cached_property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in self._products if name not in self.omitted)

    @cached_property
    def _products(self) -> tuple[str, ...]:
        names: list[tuple[str, ...]] = [()]
        for factor in self.factors:
            names = [(*a, factor.name + b) for b in factor.basis.suffixes() for a in names]
        return tuple(":".join(name) for name in names)

    def raw(self, variables: Variables) -> Floats:
        """The term's columns in the data's units, (N, width)."""
        if self.plain:
            return variables[self.plain][:, None]
        product, *others = (f.basis.expand(variables[f.variable]) for f in self.factors)
        for other in others:
            width = other.shape[1] * product.shape[1]
            product = (other.T[:, None] * product.T).reshape(width, len(product)).T
        if self.omitted:
            return product[:, [name not in self.omitted for name in self._products]]
        return product

    @cached_property
    def plain(self) -> str | None:
        """The variable, if the term is nothing more."""
        first, *others = self.factors
        return first.variable if first.basis == Linear() and not others else None


@dataclass(frozen=True, eq=False)
class Design:
    """p columns, the intercept first, each as (raw - center) / scale.

    `center` and `scale` (p,) are the mean and the standard deviation (divisor N) over the analysed
    rows; 0 and 1 for the intercept. A column that is `constant` (p,) has scale 1 and encodes as 0.
    """

    coded: tuple[CodedTerm, ...]
    center: Floats
    scale: Floats
    constant: Bools

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.coded)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return ("Intercept", *(column for term in self.coded for column in term.columns))

    @cached_property
    def term_of_column(self) -> Ints:
        """Each column's position in `terms`, (p,); -1 for the intercept."""
        widths = [1, *(len(term.columns) for term in self.coded)]
        return np.repeat(np.arange(-1, len(self.coded)), widths)

    def encode(self, variables: Variables, n_rows: int) -> Floats:
        """The centred and scaled matrix, (N, p), in Fortran order."""
        matrix = np.empty((n_rows, len(self.center)), order="F")
        matrix[:, 0] = 1.0
        if self.coded:  # in few calls, so that threads seldom wait for the interpreter
            flat = [
                variables[term.plain] if term.plain else term.raw(variables).ravel("F")
                for term in self.coded
            ]
            np.concatenate(flat, out=matrix.T[1:].reshape(-1))
            matrix -= self.center
            matrix *= np.where(self.constant, 0.0, 1 / self.scale)
        return matrix

    def to_raw(self) -> Floats:
        """T (p, p), such that T @ standardized coefficients are those of the raw columns."""
        transform = np.diag(1 / self.scale)
        transform[0] -= self.center / self.scale
        return transform

    def raw_coefficients(self, standardized: Floats) -> dict[str, float]:
        """Coefficients (p,) in the data's units, by column."""
        return dict(zip(self.columns, (self.to_raw() @ standardized).tolist(), strict=True))

    def subset(self, terms: Sequence[int]) -> "Design":
        """The intercept and the terms at these positions, in this order."""
        edges = np.searchsorted(self.term_of_column, np.arange(len(self.coded) + 1)).tolist()
        at = [0, *(j for i in terms for j in range(edges[i], edges[i + 1]))]
        coded = tuple(self.coded[i] for i in terms)
        return Design(coded, self.center[at], self.scale[at], self.constant[at])

    def named(self, terms: Collection[str]) -> "Design":
        """The intercept and those of these terms that it has."""
        return self.subset([j for j, term in enumerate(self.terms) if term in terms])

    def joined(self, other: "Design") -> "Design":
        """With the other's terms that it lacks, after its own."""
        new = other.named(set(other.terms) - set(self.terms))
        return Design(
            self.coded + new.coded,
            np.append(self.center, new.center[1:]),
            np.append(self.scale, new.scale[1:]),
            np.append(self.constant, new.constant[1:]),
        )

    def scaled_as(self, other: "Design") -> "Design":
        """With the other's centre and scale for each column that they share."""
        center, scale = self.center.copy(), self.scale.copy()
        _, ours, theirs = np.intersect1d(self.columns, other.columns, return_indices=True)
        center[ours], scale[ours] = other.center[theirs], other.scale[theirs]
        return Design(self.coded, center, scale, self.constant)

    def without(self, columns: Collection[str]) -> "Design":
        """The design with these columns left out, and with no term that has lost all its own."""
        coded = []
        for term in self.coded:
            lost = tuple(name for name in term.columns if name in columns)
            if len(lost) < len(term.columns):
                coded.append(CodedTerm(term.factors, term.omitted + lost))
        at = [j for j, name in enumerate(self.columns) if j == 0 or name not in columns]
        return Design(tuple(coded), self.center[at], self.scale[at], self.constant[at])

    def to_json(self) -> Json:
        return {
            "terms": list(self.terms),
            "columns": list(self.columns),
            "center": self.center.tolist(),
            "scale": self.scale.tolist(),
            "constant": self.constant.tolist(),
            "omitted": {term.name: list(term.omitted) for term in self.coded if term.omitted},
            "factors": [
                [
                    {"name": name, "variable": variable, "basis": basis_to_json(basis)}
                    for name, variable, basis in term.factors
                ]
                for term in self.coded
            ],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Design":
        coded = []
        for name, own in zip(stored["terms"], stored["factors"], strict=True):
            factors = (
                CodedFactor(f["name"], f["variable"], basis_from_json(f["basis"])) for f in own
            )
            coded.append(CodedTerm(tuple(factors), tuple(stored.get("omitted", {}).get(name, ()))))
        center, scale = (np.array(stored[key], dtype=np.float64) for key in ("center", "scale"))
        return cls(tuple(coded), center, scale, np.array(stored["constant"], dtype=bool))
