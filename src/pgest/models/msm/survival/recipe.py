"""`model: msm` with `family: survival`: the marginal model of the hazard, and then the risks."""

from dataclasses import dataclass, replace

import numpy as np

from pgest.arrays import Floats, Ints, Json
from pgest.data import Problem
from pgest.engine.recipe import Checks, Estimate
from pgest.engine.record import FitRecord
from pgest.engine.system import Equations
from pgest.engine.wording import Wording
from pgest.errors import EstimationError, InputError
from pgest.models.msm.recipe import Msm, MsmSolution
from pgest.models.msm.survival import words
from pgest.models.msm.survival.checks import check_hazards, judge_decisions, judge_follow_up
from pgest.models.msm.survival.follow_up import FollowUp, Timeline
from pgest.models.msm.survival.leaving import judge_leaving
from pgest.models.msm.survival.risks import find_risks
from pgest.spec.msm import MsmSpec


@dataclass(frozen=True)
class SurvivalSolution(MsmSolution):
    """`curves` (2, H) are the risks after each interval, under never and under always treating."""

    follow_up: FollowUp
    timeline: Timeline
    curves: Floats


class Survival(Msm):
    def solve(self, problem: Problem[MsmSpec], advise: bool) -> SurvivalSolution:
        if not problem.summary.is_panel:
            raise InputError(
                "family: survival needs a row for each subject and interval, but no subject has "
                "more than one.",
                "Set id and time. If each row has a subject's time of follow-up, set time: "
                "{stop: COLUMN, step: LENGTH}. For the risk in one interval, set family: binomial.",
            )
        follow_up = FollowUp.of(problem)
        return self._solve(problem, follow_up, Timeline.of(problem, follow_up))

    def refit(self, problem: Problem[MsmSpec], whole: Equations, counts: Ints) -> Floats:
        """At the whole sample's horizon, and at the same points of the curves."""
        timeline = Timeline.of(problem, FollowUp.of(problem))
        resampled = replace(problem, sample=problem.sample.resample(counts))
        follow_up = FollowUp.of(resampled)
        if follow_up.reach < timeline.intervals:
            raise EstimationError(
                "Nobody is seen to survive to the horizon.", "Set an earlier one."
            )
        return self.estimate(self._solve(resampled, follow_up, timeline)).effects

    def _solve(
        self, problem: Problem[MsmSpec], follow_up: FollowUp, timeline: Timeline
    ) -> SurvivalSolution:
        hazards = super().solve(problem, False)
        risks = find_risks(
            hazards.problem.sample, hazards.equations, hazards.system.theta, timeline
        )
        gradients = np.array([row.gradient for row in risks.rows])
        system = replace(hazards.system, derived=gradients, sampling=risks.sampling)
        parts: Json = vars(hazards) | {"system": system, "derived": risks.rows}
        return SurvivalSolution(
            **parts, follow_up=follow_up, timeline=timeline, curves=risks.curves
        )

    def estimate(self, solution: MsmSolution) -> Estimate:
        assert isinstance(solution, SurvivalSolution)
        problem, timeline = solution.problem, solution.timeline
        details = {
            "cause": words.cause(problem),
            "horizon": timeline.time(timeline.intervals),
            "risks": {"timeline": vars(timeline), "curves": solution.curves},
        }
        estimand = words.estimand(problem, timeline)
        return replace(super().estimate(solution), estimand=estimand, details=details)

    def check(self, solution: MsmSolution) -> Checks:
        assert isinstance(solution, SurvivalSolution)
        problem, equations, general = solution.problem, solution.equations, super().check(solution)
        tests = check_hazards(problem, equations, solution.system.theta)
        judge_follow_up(problem, solution.follow_up, solution.timeline)
        judge_leaving(problem, solution.follow_up, solution.timeline)
        judge_decisions(problem, equations.weighting)
        notes = words.notes(solution.follow_up, solution.timeline, equations.trend)
        return Checks(general.diagnostics | tests, notes=[*notes, *general.notes])

    def wording(self, spec: MsmSpec, fit: FitRecord) -> Wording:
        return words.wording(spec, fit, super().wording(spec, fit))
