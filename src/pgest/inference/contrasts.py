"""A user's linear contrasts of the effect terms, as targets."""

import math
import re
from collections.abc import Mapping

import numpy as np

from pgest.arrays import Floats
from pgest.data import DataSummary
from pgest.data.new_rows import profile_row
from pgest.engine.record import FitRecord
from pgest.engine.targets import Target
from pgest.errors import InputError, some, suggest
from pgest.spec.sections import Inference

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def user_targets(options: Inference, fit: FitRecord) -> list[Target]:
    """The `contrasts` and `profiles` of the options, as further rows."""
    targets, comparisons, summary = fit.targets, fit.comparisons, fit.data
    terms = {t.name: t.weights for t in targets if t.kind == "term" and t.scale == "identity"}
    named = list(terms)
    terms |= _by_code(terms, summary)
    found = []
    for name, given in options.contrasts.items():
        weights = _read(name, given, list(terms), named) if isinstance(given, str) else given
        for term in weights:
            if term not in terms:
                raise _unknown(name, term, named)
        is_finite = all(map(math.isfinite, weights.values()))
        if not is_finite or not np.any(row := sum(w * terms[term] for term, w in weights.items())):
            raise InputError(f"The contrast '{name}' is empty.", "Give a term a finite weight.")
        found.append(Target(name, np.asarray(row), "derived"))
    for name, values in options.profiles.items():
        patient = profile_row(summary, "modifiers", values)[None]
        staged = [(stage.name, one) for stage in fit.stages for one in stage.comparisons]
        for stage, one in staged or [("", one) for one in comparisons]:
            is_one_of_several = len(comparisons) > 1 or len(staged) > len(fit.stages)
            parts = [f"{one.arm} vs {one.against}" if is_one_of_several else "", stage]
            label = f"{name} [{', '.join(filter(None, parts))}]" if any(parts) else name
            found.append(Target(label, one.weights(patient, len(targets[0].weights))[0], "derived"))
    names = [target.name for target in (*targets, *found)]
    for target in found:
        if names.count(target.name) > 1:
            raise InputError(
                f"The contrast or profile '{target.name}' has the name of another row.",
                "Give it a name of its own.",
            )
    return found


def _by_code(terms: Mapping[str, Floats], summary: DataSummary) -> dict[str, Floats]:
    """The terms again, with each level's code in the place of its label."""
    treatment, coded = summary.treatment, {}
    pairs = [pair for labels in summary.value_labels.values() for pair in labels.items()]
    pairs += zip(treatment.codes, treatment.arms, strict=True)
    for name, weights in terms.items():
        for code, label in pairs:
            name = re.sub(
                rf"(?:(?<=\[)|(?<=\[T\.)|(?<= vs )){re.escape(label)}(?=\]| vs |, )", code, name
            )
        coded[name] = weights
    return {name: weights for name, weights in coded.items() if name not in terms}


def _read(name: str, text: str, terms: list[str], named: list[str]) -> Mapping[str, float]:
    """'a + 2*a:x' as weights. Names may hold any character, so known ones are matched whole."""
    names = "|".join(re.escape(term) for term in sorted(terms, key=len, reverse=True))
    part = re.compile(rf"\s*([+-]?)\s*(?:({NUMBER})\s*\*\s*)?({names})\s*(?=[+-]|$)")
    weights: dict[str, float] = {}
    position = 0
    while position < len(text):
        if not (match := part.match(text, position)):
            raise _unknown(name, text[position:].strip(" +-"), named)
        sign, number, term = match.groups()
        weights[term] = weights.get(term, 0) + float(sign + (number or "1"))
        position = match.end()
    return weights


def _unknown(name: str, term: str, terms: list[str]) -> InputError:
    return InputError(
        f"The contrast '{name}' has '{term}', which is not an effect term.{suggest(term, terms)}",
        f"Add up terms with weights, as in '{terms[0]} + 2*{terms[-1]}'. The terms: {some(terms)}.",
    )
