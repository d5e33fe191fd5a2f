"""The verdicts of the standing studies, and that each of their cells can run."""

import math
import sys
from dataclasses import replace

import pandas as pd
import pytest

from kit import ROOT
from pgest.spec.load import load_spec

sys.path.append(str(ROOT))  # studies/ is not installed with the package

from studies import output, runner
from studies.reading import Row
from studies.robustness import summary
from studies.robustness.cell import MSM, RULE, SNMM
from studies.robustness.estimands import Effect
from studies.robustness.features import CELLS
from studies.robustness.verdict import false_alarms, judge, study_passes
from studies.runner import Replicate
from studies.small_samples import cells as small
from studies.small_samples import measures
from studies.small_samples.verdict import judge as judge_small

EVERY_CELL = [*CELLS, *small.CELLS]
WITH_CAUSE = replace(SNMM, cause="model misses", sound=False)

COVERS, MISSES = Replicate(Row(0.5, 0.4, 0.6)), Replicate(Row(0.8, 0.7, 0.9))
NO_INTERVAL, ENDLESS = Replicate(Row(0.5)), Replicate(Row(0.5, -math.inf, math.inf))
TOLD = MISSES._replace(warnings=("The propensity model misses the last treatment.",))
TOLD_OTHERWISE = MISSES._replace(warnings=("Overlap is poor.",))
REFUSED = Replicate(refusal="The censoring model misses z.")
CRASHED = Replicate(crash="KeyError: 'model misses'")


def hundred(count, these, rest):
    return [these] * count + [rest] * (100 - count)


@pytest.mark.parametrize(
    ("cell", "replicates", "verdict"),
    [
        (SNMM, hundred(91, COVERS, MISSES), "fails"),
        (SNMM, hundred(92, COVERS, MISSES), "covers"),
        (SNMM, hundred(98, COVERS, MISSES), "covers"),
        (SNMM, hundred(99, COVERS, MISSES), "fails"),
        (SNMM, hundred(95, COVERS, REFUSED), "covers"),
        (SNMM, hundred(95, COVERS, NO_INTERVAL), "covers"),
        (SNMM, hundred(95, ENDLESS, MISSES), "fails"),
        (SNMM, hundred(100, TOLD, MISSES), "fails"),
        (SNMM, hundred(95, COVERS, CRASHED), "crashes"),
        (WITH_CAUSE, hundred(95, TOLD, MISSES), "names the cause"),
        (WITH_CAUSE, hundred(50, TOLD, REFUSED), "names the cause"),
        (WITH_CAUSE, hundred(94, TOLD, TOLD_OTHERWISE), "fails"),
        (WITH_CAUSE, hundred(95, COVERS, MISSES), "covers"),
    ],
)
def test_a_cell_must_cover_or_name_the_cause(cell, replicates, verdict):
    found = judge(cell, replicates)
    assert found["verdict"] == verdict
    assert found["passed"] == (verdict in ("covers", "names the cause"))


@pytest.mark.parametrize(("warned", "passes"), [(10, True), (11, False)])
def test_only_the_sound_cells_raise_false_alarms(warned, passes):
    alarmed = COVERS._replace(warnings=("Overlap is poor.",))
    sound = judge(SNMM, [alarmed] * warned + [COVERS] * (95 - warned) + [MISSES] * 5)
    table = pd.DataFrame([sound, judge(WITH_CAUSE, [TOLD] * 100)])
    assert false_alarms(table) == warned / 100
    assert study_passes(table) == passes
    assert f"| all | 2 | 1 | 1 | 0 | 95.0% to 95.0% | 1 | {warned}.0% |" in "".join(
        summary.sections(table)
    )


def test_one_failed_cell_fails_the_study():
    good, bad = (judge(SNMM, hundred(count, COVERS, MISSES)) for count in (95, 50))
    assert not study_passes(pd.DataFrame([good, bad]))


@pytest.mark.parametrize(("rejected", "passes"), [(7, True), (8, False)])
def test_a_missing_p_value_does_not_reject(rejected, passes):
    cell = small.Cell("", SNMM.design, {}, measures.TermRejects("a"), measures.SIZE)
    found = judge_small(cell, hundred(rejected, Replicate(Row(p_value=0.01)), REFUSED))
    assert (found["rate"], found["not_given"]) == (rejected / 100, (100 - rejected) / 100)
    assert found["passed"] == passes


@pytest.mark.parametrize(("covered", "passes"), [(93, True), (92, False)])
def test_a_missing_interval_does_not_cover(covered, passes):
    cell = small.Cell("", SNMM.design, {}, measures.Covers("a", 0.5), measures.COVERAGE)
    assert judge_small(cell, hundred(covered, COVERS, NO_INTERVAL))["passed"] == passes


def test_messages_are_tallied_without_their_numbers():
    messages = [["x1 is off by -0.25. Mend it."], ["x1 is off by 1,200. Leave it."], ["Other."], []]
    assert output.commonest(messages) == "50.0% x1 is off by # // 25.0% Other"


def test_a_count_of_dropped_rows_is_no_statistical_warning():
    lagged = replace(SNMM, spec=SNMM.spec | {"covariates": ["x", "z", "lag(x)"]})
    assert runner.run_one(lagged, 1, 0).warnings == ()
    truncated = replace(MSM, spec=MSM.spec | {"truncate": 0.01})
    assert "truncated" in runner.run_one(truncated, 1, 0).warnings[0]


@pytest.mark.parametrize("row", ["a", "Average effect", "treat all", "no such row"])
def test_terms_summaries_and_values_are_read(row):
    found = runner.run_one(replace(RULE, estimand=Effect(row)), 1, 0)
    assert not found.refusal and not found.crash
    assert found.row.has_interval == (row != "no such row")


def test_a_refusal_is_recorded():
    found = runner.run_one(replace(SNMM, spec=SNMM.spec | {"outcome": "absent"}), 1, 0)
    assert "absent" in found.refusal and not found.crash


def test_the_draws_follow_from_the_seed_the_name_and_the_replicate():
    keys = [(1, "a", 0), (1, "a", 0), (2, "a", 0), (1, "b", 0), (1, "a", 1)]
    draws = [runner.generator(*key).random() for key in keys]
    assert draws[0] == draws[1] and len(set(draws)) == 4


def test_names_are_unique():
    assert len({cell.name for cell in EVERY_CELL}) == len(EVERY_CELL)


@pytest.mark.parametrize("cell", EVERY_CELL, ids=lambda cell: cell.name)
def test_every_cell_has_data_and_a_valid_spec(cell):
    data, spec = cell.design.draw(runner.generator(1, cell.name, 0)), load_spec(cell.spec)
    assert data[spec.treatment.column].nunique() > 1 and data[spec.outcome].nunique() > 1
    for terms in spec.term_lists().values():
        assert {term for term in terms if term.isidentifier()} <= set(data)
