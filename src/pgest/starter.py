"""A first spec for a data file: guessed roles, and comments that say what to decide."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pgest.data.column import FLAGS, Column, read_columns
from pgest.data.files import open_source
from pgest.errors import InputError
from pgest.spec.base import DataFile
from pgest.terms.evaluate import Labels, is_missing

USUAL_NAMES = {
    "id": r"(.*[_. ])?(id|nr|seqn|pid|subject|patient|person|usubjid|subjid)",
    "time": r"time|visit|wave|year|month|week|day|date|occasion|period|t",
    "treatment": r"a|arm|trt|tx|treat.*|exposed|exposure|intervention|drug",
    "outcome": r"y|outcome.*|response",
}
MOST_LEVELS = 20
OPTIONS = """
# modifiers: [...]                 # the candidates; by default, the covariates
# propensity: {covariates: [...]}  # by default, the covariates; or {value: 0.5} in a trial
# missing: drop                    # by default, a missing value is an error
# correlation: exchangeable        # or independence (the default), ar1, unstructured
# criterion: wald                  # or dric (the default), cv
# inference: {methods: [sandwich, onestep-dantzig]}
# model: snmm                      # or rule, sparse-ipw, msm, initiation
"""


class Survey(NamedTuple):
    """`levels` are given for a column of two values. `fault` says why it cannot be a term."""

    kind: str
    distinct: int = 0
    missing: int = 0
    levels: tuple[str, ...] = ()
    fault: str = ""


def starter_spec(
    data: str, folder: Path, given: Mapping[str, str | None], warnings: list[str]
) -> tuple[str, dict[str, str]]:
    """The text of a spec that will lie in `folder`, and the column that it gives each role."""
    source = open_source(DataFile(path=data), warnings, [c for c in given.values() if c])
    names = [name for name in source.columns if name and source.columns.count(name) == 1]
    columns = {c.name: _survey(c) for c in read_columns(source, names)} if names else {}
    roles = {role: source.resolve(name, f"--{role}") for role, name in given.items() if name}
    chosen = set(roles)
    for role in USUAL_NAMES:
        if role not in roles and (guess := _guess(role, columns, roles)):
            roles[role] = guess
    for role in ("treatment", "outcome"):
        if role not in roles:
            raise InputError(
                f"No column of {source.name} looks like the {role}.", f"Give --{role}."
            )
    lines = [
        "# A starter spec. Columns were guessed from their names and values: check each line.",
        f"data: {_quoted(Path(os.path.relpath(data, folder)).as_posix())}",
        *(_role_line(role, roles, columns, role not in chosen) for role in USUAL_NAMES),
        "",
        "# Keep only what is known before each row's treatment. lag(x) is the visit before.",
    ]
    terms = {name: column for name, column in columns.items() if name not in roles.values()}
    lines.append("covariates:" if any(not c.fault for c in terms.values()) else "covariates: []")
    for name, column in terms.items():
        about = column.fault or f"{column.kind}, {column.distinct:,} values"
        about += f", {column.missing:,} missing" * bool(column.missing)
        lines.append(f"  {'# ' * bool(column.fault)}- {_quoted(name)}  # {about}")
    return "\n".join(lines) + "\n" + OPTIONS, roles


def _survey(column: Column) -> Survey:
    if column.is_date:
        return Survey("dates", fault="dates cannot be a term")
    try:
        values = column.values(categorical=False)
    except InputError:
        return Survey("text", fault="has both numbers and words")
    missing, is_text = int(is_missing(values).sum()), isinstance(values, Labels)
    distinct = len(
        np.unique((values.codes if isinstance(values, Labels) else values)[~is_missing(values)])
    )
    fault = "constant" * (distinct < 2) or "too many levels" * (is_text and distinct > MOST_LEVELS)
    levels = column.labels().levels if distinct == 2 else ()
    return Survey("text" if is_text else "numbers", distinct, missing, levels, fault)


def _guess(role: str, columns: Mapping[str, Survey], roles: Mapping[str, str]) -> str | None:
    free = {name: column for name, column in columns.items() if name not in roles.values()}
    if role == "treatment":
        free = {name: column for name, column in free.items() if column.levels}
    elif role == "outcome":
        free = {name: c for name, c in free.items() if c.kind == "numbers" and not c.fault}
        free = dict(sorted(free.items(), key=lambda pair: bool(pair[1].levels)))
    elif role == "time" and "id" not in roles:
        return None
    named = [name for name in free if re.fullmatch(USUAL_NAMES[role], name, re.IGNORECASE)]
    return next(iter(named or (free if role in ("treatment", "outcome") else ())), None)


def _role_line(
    role: str, roles: Mapping[str, str], columns: Mapping[str, Survey], guessed: bool
) -> str:
    if role not in roles:
        without = {"id": "each row is a subject", "time": "a subject's rows are in file order"}
        return f"# {role}: ...  # without it, {without[role]}"
    value, levels = _quoted(roles[role]), columns.get(roles[role], Survey("")).levels
    if role == "treatment" and levels and {FLAGS.get(x.lower()) for x in levels} != {0, 1}:
        # Either level could mean treated, and a wrong guess would flip every sign.
        choices = " or ".join(map(_quoted, levels))
        return f"treatment: {{column: {value}, treated: null}}  # set treated to {choices}"
    return f"{role}: {value}{'  # a guess' * guessed}"


def _quoted(text: str) -> str:
    if re.fullmatch(r"[A-Za-z_][\w./-]*", text) and text.lower() != "null":
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable())
