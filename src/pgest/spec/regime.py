"""The keys of `model: regime`. Each of its stages is fitted as `model: snmm` fits one decision."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from pgest.spec.base import OTHER_STAGES, BlipSpec, DataNeeds
from pgest.spec.sections import ArmPropensity, Positive, Section, Terms, short_for
from pgest.spec.snmm import AnyTreatment, SnmmSpec


def _by_name(stages: Any) -> Any:
    """YAML reads a stage's name as a number or a date, if it can."""
    return {str(k): v or {} for k, v in stages.items()} if isinstance(stages, dict) else stages


def _terms_or_keys(value: Any) -> Any:
    return {"covariates": value} if isinstance(value, list | tuple | str) else value


class StageKeys(Section):
    covariates: Terms | None = None
    modifiers: Terms | None = None
    keep: Terms | None = None
    propensity: Annotated[
        ArmPropensity | None, BeforeValidator(_terms_or_keys, list[str] | ArmPropensity | None)
    ] = None


class StageSpec(SnmmSpec):
    """One decision, on one row for each subject."""

    def recipe_name(self) -> str:
        return "pgest.models.snmm.nested.recipe:Nested"

    @property
    def prefers_wald(self) -> bool:
        return True


class RegimeSpec(BlipSpec):
    recipe = "pgest.models.regime.recipe:Regime"
    model: Literal["regime"] = "regime"
    treatment: Annotated[AnyTreatment, short_for("column", AnyTreatment)]
    covariates: Terms = ()
    propensity: ArmPropensity = ArmPropensity()
    stages: Annotated[dict[str, StageKeys], BeforeValidator(_by_name)] = {}
    outcome_at: Literal["auto", "last", "sum"] = "auto"
    degree: int = Field(default=1, ge=1, le=2)
    correlation: Literal["independence"] = "independence"
    penalty: Literal["scad", "mcp", "lasso", "adaptive-lasso", "none"] = "scad"
    adaptive_exponent: Positive = 1.0
    criterion: Literal["wald", "dric", "cv"] = "wald"
    estimand: Literal["overlap", "population"] = "overlap"

    def at_stage(self, name: str) -> StageSpec:
        """The spec of the stage with this name in `stages`, or of the OTHER_STAGES."""
        keys = {key: getattr(self, key) for key in _SHARED_KEYS}
        keys |= {key: value for key, value in self.stages.get(name, ()) if value is not None}
        return StageSpec.model_construct(**keys)

    def term_lists(self) -> dict[str, tuple[str, ...]]:
        lists: dict[str, tuple[str, ...]] = {}
        for name in (OTHER_STAGES, *self.stages):
            own = self.at_stage(name).term_lists()
            lists |= {key_at(key, name): terms for key, terms in own.items()}
        return lists | ({"censoring": self.censoring.covariates} if self.censoring else {})

    def number_columns(self) -> dict[str, str]:
        columns = super().number_columns()
        for name in self.stages:
            own = self.at_stage(name).propensity.known_columns()
            columns |= {key_at(key, name): column for key, column in own.items()}
        return columns

    def keys_by_stage(self) -> dict[str, list[str]]:
        specs = {name: self.at_stage(name) for name in (OTHER_STAGES, *self.stages)}
        return {
            name: [key_at(key, name) for key in (*own.term_lists(), *own.number_columns())]
            for name, own in specs.items()
        }

    def stored_lists(self) -> dict[str, tuple[str, ...]]:
        """None, since each stage's defaults follow its own covariates."""
        return {}

    @property
    def discovers(self) -> bool:
        return any(self.at_stage(name).discovers for name in (OTHER_STAGES, *self.stages))

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys() | {"standardize": "with model: regime"}
        if self.penalty != "adaptive-lasso":
            idle["adaptive_exponent"] = "without penalty: adaptive-lasso"
        return idle

    @property
    def needs(self) -> DataNeeds:
        return self.at_stage(OTHER_STAGES).needs._replace(
            outcome_rows="every" if self.outcome_at == "sum" else self.outcome_at,
            later_outcomes=True,
            names_steps=True,
            in_stages=True,
        )

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.family != "gaussian":
            raise ValueError(
                "a regime compares means, and for an outcome of 0 or 1 those are risks; remove "
                "family"
            )
        if "covariates" not in self.model_fields_set and not (
            self.stages and all(own.covariates is not None for own in self.stages.values())
        ):
            raise ValueError("covariates is missing; give it, or give each of stages its own")
        if OTHER_STAGES in self.stages:
            raise ValueError("a stage has an empty name; use the value that time has there")
        for name in (OTHER_STAGES, *self.stages):
            own = self.at_stage(name)
            try:
                StageSpec.model_validate({key: getattr(own, key) for key in _CHECKED_KEYS})
            except ValidationError as error:
                raise error.errors()[0]["ctx"]["error"] from None
        return self


_CHECKED_KEYS = ("treatment", "outcome", "covariates", "propensity", "degree", "estimand")
_SHARED_KEYS = (
    *_CHECKED_KEYS,
    *("modifiers", "keep", "weights", "learners", "discover", "goal", "seed", "inference"),
    *("penalty", "lambda_", "criterion", "adaptive_exponent", "folds"),
)


def key_at(key: str, stage: str) -> str:
    """The name of a stage's own list of terms, or column."""
    return key if stage == OTHER_STAGES else f"{key} at stage {stage}"
