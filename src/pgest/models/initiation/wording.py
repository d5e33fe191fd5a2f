"""What a model of initiation estimates, in plain words."""

from pgest.models.base import Problem
from pgest.models.targets import AVERAGE_EFFECT
from pgest.models.wording import scale_phrase
from pgest.spec.initiation import InitiationSpec


def describe(spec: InitiationSpec) -> str:
    kind = "doubly robust" if spec.estimator == "doubly-robust" else "plain"
    horizon = f", horizon {spec.horizon:g}" if spec.horizon else ""
    return f"Coarse structural nested mean model of initiation, {kind} G-estimation{horizon}"


def time_unit(problem: Problem[InitiationSpec]) -> str:
    """In the plural."""
    time = problem.summary["time"]
    if "visits" in time:
        return f"{time['visits']['unit']}s"
    if not time.get("dates"):
        return f"units of {time['column']}"
    return "months" if time["unit"] == "month" else "days"


def estimand(problem: Problem[InitiationSpec], duration: float) -> str:
    unit = time_unit(problem)
    return (
        f"This is the effect of starting {problem.spec.treatment.column} at a visit, against never "
        f"starting, among those who do start then, {scale_phrase(problem)}. The terms give it for "
        f"each of the {unit} since the start. The {AVERAGE_EFFECT} is that after {duration:g} "
        f"{unit}: the model's mean over the analysed chances to start, taken as fixed. Where the "
        "modifiers miss some variation, it leans to those who are likeliest to start."
    )


def notes(problem: Problem[InitiationSpec], starters: int) -> list[str]:
    said = [
        f"{starters:,} subjects start treatment. A row's outcome is taken to precede its treatment."
    ]
    if problem.summary["time"]["unit"] in ("visit", "label") and time_unit(problem) != "visits":
        said.append(f"Durations and the horizon are in {time_unit(problem)}, and not in visits.")
    return said
