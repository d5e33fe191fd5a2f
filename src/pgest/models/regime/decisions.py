"""The stages at which a treatment is chosen: who takes part, among which arms, on which terms."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgest.arrays import Bools, Floats, Json
from pgest.caveats import attempt
from pgest.data import Block, DataSummary, Problem, Sample
from pgest.data.dose import describe, higher_doses
from pgest.data.parts import among, gathered, one_row_each, variable_blocks
from pgest.data.problem import TreatmentSummary
from pgest.engine.screen import indistinct_columns
from pgest.errors import EstimationError, InputError
from pgest.models.regime.view import Earlier, StageView, decided_at
from pgest.spec.base import OTHER_STAGES
from pgest.spec.regime import RegimeSpec, StageSpec, key_at
from pgest.terms.bases import Linear
from pgest.terms.design import CodedFactor, CodedTerm, Design
from pgest.terms.learn import moments

CHOSEN = "chosen"  # the name of the modifiers that other subjects chose for a stage
SCALES = "scales"  # the name of a design whose centres and scales a stage must take
ROWS_AT_ONCE = 5_000
NOT_OPEN = " If that stage is open to only some subjects, mark them in a column, as availability."
OWN_OPTIONS = (
    " If groups have their own options, code the treatment as the first or second of a subject's "
    "options, and keep the group as a modifier."
)


@dataclass(frozen=True)
class Decision:
    """A stage, without its rows. `members` (n,) are the subjects who have a choice there.

    `left_out` are the spec's terms that do not vary among them, or that others determine.
    """

    name: str
    view: StageView
    members: Bools
    spec: StageSpec
    summary: DataSummary
    designs: Mapping[str, Design]
    as_read: Mapping[str, Design]
    left_out: Sequence[str] = ()

    @property
    def label(self) -> str:
        return f"stage {self.name}"

    def problem(self, whole: Problem, roles: Mapping[str, Floats]) -> Problem[StageSpec]:
        """On its members, with these `roles` (n,) each, such as the outcome."""
        sample = among(one_row_each(whole.sample, replace(self.view, roles=roles)), self.members)
        sample = replace(sample, designs=self.designs, arms=tuple(self.summary.treatment.arms))
        return Problem(self.spec, sample, self.summary, False, self.as_read, whole.estimators)

    def as_fitted(self, fitted: Problem[StageSpec]) -> "Decision":
        """With the terms that a fit ended with, and the values of its learned ones."""
        columns = {name for design in fitted.designs.values() for name in design.columns}
        names = sorted(name for name in columns if name.startswith("[learned "))
        learned = {name: np.zeros(len(self.members)) for name in names}
        found = gathered(fitted.sample, partial(_variables, names)) if names else []
        for name, values in zip(names, found, strict=True):
            learned[name][self.members] = values
        view = replace(self.view, variables=learned)
        own: Json = {"spec": fitted.spec, "summary": fitted.summary, "designs": fitted.designs}
        return replace(self, view=view, **own)

    @contextmanager
    def named_in_messages(self) -> Iterator[None]:
        try:
            with attempt(f"At {self.label}: "):
                yield
        except (EstimationError, InputError) as error:
            remedy = error.remedy + NOT_OPEN * ("separation" in error.cause)
            remedy += (NOT_OPEN + OWN_OPTIONS) * ("arms cannot all be compared" in error.cause)
            raise type(error)(f"At {self.label}: {error.cause}", remedy) from None


def find_decisions(whole: Problem[RegimeSpec]) -> list[Decision]:
    """In order. A stage at which everyone has the same treatment is none."""
    found: list[Decision] = []
    for stage in whole.summary.step_names:
        members, given = gathered(whole.sample, partial(_treatments, stage["step"]))
        if members.any() and np.ptp(given[members]):
            found.append(_decision(whole, stage, members, given[members], found))
    if not found:
        raise EstimationError(
            "At every stage, everyone has the same treatment, so there is nothing to compare.",
            "Check id, time, availability and the treatment.",
        )
    return found


def _variables(names: list[str], block: Block) -> tuple[Floats, ...]:
    return tuple(block.panel.variables[name] for name in names)


def _treatments(step: int, block: Block) -> tuple[Bools, Floats]:
    rows, decides = decided_at(step, block.panel)
    return decides, block.panel.roles.get("dose", block.treatment)[rows]


def _decision(
    whole: Problem[RegimeSpec], stage: Json, members: Bools, given: Floats, before: list[Decision]
) -> Decision:
    """`given` are the members' treatments."""
    spec, n = whole.spec.at_stage(stage["key"]), len(given)
    treatment, arms, least_high = _own_treatment(whole.summary.treatment, given)
    if len(arms) == 2 and not (spec.propensity.columns or spec.propensity.values):
        # The model of two arms can set aside those who had no choice.
        spec = spec.model_copy(
            update={"treatment": spec.treatment.model_copy(update={"reference": None})}
        )
    known = {key: key_at(key, stage["key"]) for key in spec.propensity.known_columns()}
    view = StageView(stage["step"], arms, least_high, known, tuple(_history(before)))
    summary = replace(
        whole.summary,
        n_subjects=n,
        n_rows=n,
        n_censored=0,
        occasions={"min": 1, "median": 1, "max": 1},
        treatment=treatment,
        final_outcome=False,
        step_names=(),
        thin=(),
        least_support=0,
    )
    bare = Decision(stage["name"], view, members, spec, summary, {}, {})
    lists = _lists(whole, stage, spec)
    problem = _with_own_terms(bare.problem(whole, {}), lists, stage["lacks"], view.history)
    if scales := whole.as_read.get(key_at(SCALES, stage["name"])):
        problem = problem.with_designs({k: d.scaled_as(scales) for k, d in problem.designs.items()})
    kept = {term for design in problem.designs.values() for term in design.terms}
    lost = [term for design in lists.values() for term in design.terms if term not in kept]
    own = problem.designs.get("propensity", lists["keep"]).terms
    if stage["key"] == OTHER_STAGES:  # a small arm's propensity model may keep only these
        own = tuple(set(own) & set(lists["covariates"].terms[: summary.own_covariates]))
    return replace(
        bare,
        summary=replace(problem.summary, own_covariates=len(own)),
        designs=problem.designs,
        as_read=problem.designs,
        left_out=list(dict.fromkeys(lost)),
    )


def _own_treatment(
    whole: TreatmentSummary, given: Floats
) -> tuple[TreatmentSummary, tuple[int, ...], float | None]:
    """A stage has its own arms, or its own range of doses. The last two are a `StageView`'s."""
    if whole.dose:
        is_high = higher_doses(whole.column, given, np.ones(len(given), dtype=bool))
        dose = describe(given, 1.0 * np.arange(len(given)), whole.dose["reference"])
        own = replace(whole, counts=np.bincount(is_high).tolist(), dose=dose)
        return own, (), float(given[is_high].min())
    arms, counts = np.unique(given.astype(int), return_counts=True)
    names, codes = ([labels[arm] for arm in arms] for labels in (whole.arms, whole.codes))
    return TreatmentSummary(whole.column, names, codes, counts.tolist()), tuple(arms.tolist()), None


def _history(before: list[Decision]) -> Iterator[Earlier]:
    for one in before:
        treatment, step = one.summary.treatment, one.view.step
        if treatment.dose:
            yield Earlier(f"[{treatment.column} at {one.label}]", step, None)
        for arm, name in zip(one.view.arms[1:], treatment.arms[1:], strict=False):
            yield Earlier(f"[{treatment.column} = {name} at {one.label}]", step, arm)


def _lists(whole: Problem[RegimeSpec], stage: Json, spec: StageSpec) -> dict[str, Design]:
    """The stage's terms as they were read, or with the modifiers that other subjects chose."""
    lists = {name: whole.as_read[key_at(name, stage["key"])] for name in spec.term_lists()}
    if chosen := whole.as_read.get(key_at(CHOSEN, stage["name"])):
        lists = {name: design.joined(chosen) for name, design in lists.items()}
        lists |= {"modifiers": chosen, "keep": chosen.subset(())}
    return lists


def _with_own_terms(
    problem: Problem[StageSpec],
    lists: dict[str, Design],
    lacks: Sequence[str],
    earlier: Sequence[Earlier],
) -> Problem[StageSpec]:
    """Each design, standardized on the stage's rows, without what those cannot tell apart.

    Earlier treatments are confounders. They join both nuisance models unless the spec has a
    propensity model of its own, and are always in the design "history".
    """
    history = [CodedTerm((CodedFactor(one.name, one.name, Linear()),)) for one in earlier]
    terms = {
        name: [t for t in design.coded if not any(f.variable in lacks for f in t.factors)]
        for name, design in lists.items()
    }
    given = problem.spec.propensity
    if given.history or (given.history is None and given.covariates is None and not given.known):
        terms |= {name: terms[name] + history for name in ("covariates", "propensity")}
    problem = problem.with_designs(_standardized(problem.sample, terms | {"history": history}))
    sample, designs = problem.sample, dict(problem.designs)
    for name in {"covariates", "propensity"} & set(designs):
        designs[name] = designs[name].without(indistinct_columns(sample, name))
    for name, within in (("modifiers", "covariates"), ("keep", "modifiers")):
        lost = set(designs[name].columns) - set(designs[within].columns)
        designs[name] = designs[name].without(lost)
    return problem.with_designs(designs)


def _standardized(sample: Sample, lists: dict[str, list[CodedTerm]]) -> dict[str, Design]:
    distinct = list(dict.fromkeys(term for terms in lists.values() for term in terms))
    every = Design(
        tuple(distinct), *moments(distinct, variable_blocks(sample.chunks, ROWS_AT_ONCE))
    )
    constant = {name for name, on in zip(every.columns, every.constant, strict=True) if on}
    return {
        name: every.subset([distinct.index(term) for term in terms]).without(constant)
        for name, terms in lists.items()
    }
