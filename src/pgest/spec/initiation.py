"""The keys of `model: initiation`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pgest.spec.base import DataNeeds, Spec
from pgest.spec.sections import Positive, one_or_more


class InitiationSpec(Spec):
    recipe = "pgest.models.initiation.recipe:Initiation"
    model: Literal["initiation"] = "initiation"
    family: Literal["gaussian"] = "gaussian"
    correlation: Literal["independence"] = "independence"
    penalty: Literal["none"] = "none"
    estimator: Literal["doubly-robust", "plain"] = "doubly-robust"
    degree: int = Field(default=2, ge=0, le=5)
    horizon: Positive | None = None
    duration: Positive | None = None
    starts: Annotated[tuple[float, ...], Field(max_length=200), one_or_more(float)] = ()

    @property
    def has_outcome_model(self) -> bool:
        return self.estimator == "doubly-robust"

    def effect_lists(self) -> dict[str, tuple[str, ...]]:
        """The powers of the start time come first among the modifiers."""
        assert self.time
        name = self.time.column
        powers = [name, *(f"I(`{name.replace('`', '``')}`**{d})" for d in range(2, 6))]
        modifiers = tuple(dict.fromkeys([*powers[: self.degree], *(self.modifiers or ())]))
        return {"modifiers": modifiers, "keep": ()}

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds(whole_histories=True, outcome_first=True, first_treatment_only=True)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        self._refuse("availability", "keep")
        if not (self.id and self.time):
            raise ValueError("model: initiation follows subjects over time; set id and time")
        if self.duration and self.horizon and self.duration > self.horizon:
            raise ValueError("the model says nothing beyond its horizon; lower duration")
        return self
