"""The keys of `model: msm`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pgest.spec.base import DataNeeds, Spec
from pgest.spec.sections import Terms


class MsmSpec(Spec):
    recipe = "pgest.models.msm.recipe:Msm"
    model: Literal["msm"] = "msm"
    correlation: Literal["independence"] = "independence"
    penalty: Literal["none"] = "none"
    baseline: Terms = ()
    stabilize: bool = True
    truncate: float = Field(default=0.0, ge=0, lt=0.5)
    outcome_at: Literal["auto", "every", "last"] = "auto"
    time_trend: Literal["auto", "none", "linear", "cubic", "categories"] = "auto"
    modifier_trends: Literal["auto"] | bool = "auto"
    effect_of: Literal["cumulative", "current", "ever"] = "cumulative"

    @property
    def has_outcome_model(self) -> bool:
        return False

    def effect_lists(self) -> dict[str, tuple[str, ...]]:
        modifiers = self.modifiers or ()
        return {"modifiers": modifiers, "keep": (), "baseline": (*self.baseline, *modifiers)}

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds(whole_histories=True, outcome_rows=self.outcome_at)

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        self._refuse("availability", "keep")
        return self
