"""What a user asks of a sensitivity analysis, and whether the fit allows it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pgest.engine.recipe import find_recipe
from pgest.engine.record import FitRecord
from pgest.errors import InputError
from pgest.sensitivity.e_values import ratio_targets
from pgest.spec.sections import Positive, Probability, Section

Share = Annotated[float, Field(ge=0, lt=1)]
USUAL_SHARE = 0.03
FOR_BOUNDS = ("outcome_share", "treatment_share", "benchmark", "multiple")


class Settings(Section):
    """A share that is not given is `multiple` times the `benchmark`'s, or else the usual one."""

    outcome_share: Share | None = None
    treatment_share: Share | None = None
    benchmark: tuple[str, ...] = ()
    multiple: Positive = 1.0
    negative_control: str | None = None
    rare_outcome: bool = False
    method: Literal["sandwich", "onestep-full"] | None = None
    level: Probability = 0.95

    @model_validator(mode="after")
    def _multiple_has_a_use(self) -> Self:
        if "multiple" not in self.model_fields_set:
            return self
        if not self.benchmark:
            raise ValueError("multiple is that of a covariate's strength; name one as benchmark")
        if self.outcome_share is not None and self.treatment_share is not None:
            raise ValueError("multiple and the two shares each set the strength; give only one")
        return self


def require_covered(fit: FitRecord, settings: Settings) -> None:
    """Refuse a model that has neither bounds nor E-values, and a setting that it would ignore."""
    recipe = find_recipe(fit.spec)
    if recipe.linear_form(fit.spec):
        if settings.rare_outcome:
            raise InputError(
                "rare_outcome is for the E-value of a ratio, and this fit estimates differences.",
                "Leave it out.",
            )
        return
    if not recipe.has_e_values or not ratio_targets(fit):
        raise InputError(
            f"There is no sensitivity analysis for this fit ({fit.title}). The bounds need the "
            "G-estimate of one visit's treatment on that visit's mean outcome, and an E-value "
            "needs a ratio of one treatment against another.",
            "For a difference, fit model: snmm with no lags and no outcome_at: last. For a ratio, "
            "fit snmm with link: log, or rule, msm or sparse-ipw with a family of events.",
        )
    for key in (key for key in FOR_BOUNDS if key in settings.model_fields_set):
        raise InputError(
            f"{key} is for bounds on a difference, and this fit has only E-values for its ratios.",
            "Leave it out. For bounds on a difference in risk, fit model: snmm with no link.",
        )
