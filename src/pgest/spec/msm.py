"""The keys of `model: msm`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pgest.spec.base import DataNeeds, Spec
from pgest.spec.sections import Positive, Terms


class MsmSpec(Spec):
    recipe = "pgest.models.msm.recipe:Msm"
    model: Literal["msm"] = "msm"
    family: Literal["gaussian", "poisson", "binomial", "survival"] = "gaussian"  # type: ignore[assignment]
    correlation: Literal["independence"] = "independence"
    penalty: Literal["none"] = "none"
    baseline: Terms = ()
    stabilize: bool = True
    truncate: float = Field(default=0.0, ge=0, lt=0.5)
    outcome_at: Literal["auto", "every", "last"] = "auto"
    time_trend: Literal["auto", "none", "linear", "cubic", "categories"] = "auto"
    modifier_trends: Literal["auto"] | bool = "auto"
    effect_of: Literal["cumulative", "current", "ever"] = "cumulative"
    horizon: Positive | None = None

    @property
    def is_survival(self) -> bool:
        return self.family == "survival"

    def recipe_name(self) -> str:
        return "pgest.models.msm.survival.recipe:Survival" if self.is_survival else self.recipe

    @property
    def ratio(self) -> str:
        return "hazard ratio" if self.is_survival else super().ratio

    @property
    def row_family(self) -> str:
        return "binomial" if self.is_survival else self.family

    @property
    def has_outcome_model(self) -> bool:
        return False

    def effect_lists(self) -> dict[str, tuple[str, ...]]:
        modifiers = self.modifiers or ()
        return {"modifiers": modifiers, "keep": (), "baseline": (*self.baseline, *modifiers)}

    @property
    def needs(self) -> DataNeeds:
        if self.is_survival:
            return DataNeeds(whole_histories=True, counts_steps=True, ends_at_event=True)
        return DataNeeds(whole_histories=True, outcome_rows=self.outcome_at)

    @model_validator(mode="before")
    @classmethod
    def _events_are_to_be_avoided(cls, keys: Any) -> Any:
        is_survival = isinstance(keys, dict) and keys.get("family") == "survival"
        return {"goal": "minimize"} | keys if is_survival else keys

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        self._refuse("keep")
        if self.horizon and not self.is_survival:
            raise ValueError("horizon is the time of a risk; set family: survival, or remove it")
        if self.is_survival and self.outcome_at == "last":
            raise ValueError("family: survival has an outcome in every interval; remove outcome_at")
        return self
