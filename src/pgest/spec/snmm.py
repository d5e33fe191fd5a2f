"""The keys of `model: snmm`."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pgest import limits
from pgest.spec.base import BlipSpec, DataNeeds
from pgest.spec.sections import ArmPropensity, Positive, Treatment, short_for, spelled

LOG_RATIOS = {"binomial": "risk ratio", "poisson": "rate ratio", "gaussian": "mean ratio"}


class AnyTreatment(Treatment):
    """Several arms, each against the `reference`, or a dose, which is measured from it."""

    reference: Annotated[str | None, BeforeValidator(spelled, str | float | bool | None)] = None
    type: Literal["arms", "dose"] = "arms"

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.treated is not None and (self.reference is not None or self.type == "dose"):
            raise ValueError("treated is for two arms, and reference for more or a dose; give one")
        if self.type == "dose":
            try:
                is_number = abs(float(self.reference or 0)) < 1e100
            except ValueError:
                is_number = False
            if not is_number:
                raise ValueError("the reference of a dose is no number; give one, or leave it out")
        return self


class SnmmSpec(BlipSpec):
    recipe = "pgest.models.snmm.recipe:Snmm"
    model: Literal["snmm"] = "snmm"
    treatment: Annotated[AnyTreatment, short_for("column", AnyTreatment)]
    propensity: ArmPropensity = ArmPropensity()
    lags: int = Field(default=0, ge=0, le=limits.LAGS)
    outcome_at: Literal["every", "last"] = "every"
    by_time: bool = False
    link: Literal["identity", "log"] = "identity"
    degree: int = Field(default=1, ge=1, le=2)
    exposure: str | None = None
    exposure_weights: Literal["auto", "time", "equal"] = "auto"
    correlation: Literal["independence", "exchangeable", "ar1", "unstructured"] = "independence"
    occasion_variances: bool = False
    compare_correlations: bool = False
    weighting: Literal["full", "sequential"] = "full"
    penalty: Literal["scad", "mcp", "lasso", "adaptive-lasso", "none"] = "scad"
    adaptive_exponent: Positive = 1.0
    criterion: Literal["dric", "wald", "cv"] = "dric"
    tau: Literal["log-log", "log-n"] = "log-log"
    estimand: Literal["overlap", "population"] = "overlap"

    @property
    def is_dose(self) -> bool:
        return self.treatment.type == "dose"

    @property
    def looks_ahead(self) -> bool:
        """Whether a treatment is set against later rows' outcomes."""
        return self.lags > 0 or self.outcome_at == "last"

    def beyond_the_paper(self) -> list[str]:
        """The keys that ask for more than two arms' effect on the same visit's mean."""
        keys = {
            "lags": self.lags,
            "outcome_at: last": self.outcome_at == "last",
            "treatment.type: dose": self.is_dose,
            "treatment.reference": self.needs.many_arms,
            "link: log": self.link == "log",
        }
        return [key for key, is_set in keys.items() if is_set]

    def recipe_name(self) -> str:
        if not self.beyond_the_paper():
            return self.recipe
        name = "Nested" if self.link == "identity" else "LogNested"
        return f"pgest.models.snmm.nested.recipe:{name}"

    @property
    def ratio(self) -> str:
        return LOG_RATIOS[self.family] if self.link == "log" else ""

    def models_history(self) -> bool:
        """An earlier treatment that has a later effect is a confounder, if it is ever kept to."""
        is_default = self.propensity.covariates is None and not self.propensity.known
        if self.propensity.history is None and is_default:
            return self.looks_ahead
        return super().models_history()

    def number_columns(self) -> dict[str, str]:
        return super().number_columns() | ({"exposure": self.exposure} if self.exposure else {})

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.penalty == "none":
            idle |= dict.fromkeys(("tau", "standardize", "folds"), "with penalty: none")
        elif self.criterion != "cv":
            idle["folds"] = "without criterion: cv"
        if self.penalty != "adaptive-lasso":
            idle["adaptive_exponent"] = "without penalty: adaptive-lasso"
        if not self.exposure:
            idle["exposure_weights"] = "without exposure"
        if keys := self.beyond_the_paper():
            unused = ("standardize", "weighting", "compare_correlations")
            idle |= dict.fromkeys(unused, f"with {keys[0]}")
        return idle

    def weights_by_row(self) -> str | None:
        """The key that gives each row its own weight, which only independence allows."""
        if self.estimand == "population":
            return "estimand: population"
        return next((key for key in ("censoring", "availability") if getattr(self, key)), None)

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds(
            many_arms=self.treatment.reference is not None and not self.is_dose,
            counts_steps=self.correlation in ("ar1", "unstructured") or self.lags > 0,
            outcome_rows=self.outcome_at,
            reference=self.treatment.reference,
            dose=self.is_dose,
            later_outcomes=self.looks_ahead,
            names_steps=self.by_time,
        )

    @model_validator(mode="after")
    def _correlation_is_valid(self) -> Self:
        if self.occasion_variances and self.correlation != "unstructured":
            raise ValueError("occasion_variances needs correlation: unstructured")
        if (key := self.weights_by_row()) and self.correlation != "independence":
            raise ValueError(
                f"{key} gives each row its own weight, which biases the estimate under "
                f"correlation: {self.correlation}; set correlation: independence"
            )
        if (keys := self.beyond_the_paper()) and self.correlation != "independence":
            raise ValueError(
                f"with {keys[0]} the equations take rows as independent, which stays valid when "
                "treatment moves later rows, and the intervals still allow for subjects; set "
                "correlation: independence"
            )
        return self

    @model_validator(mode="after")
    def _effects_are_valid(self) -> Self:
        if self.family != "gaussian" and self.link != "log":
            raise ValueError(
                f"family: {self.family} needs a link; set link: log for a ratio, or remove family "
                "for a difference, or use model: rule"
            )
        if self.exposure and (self.link != "log" or self.family == "binomial"):
            raise ValueError("exposure is for counts; set link: log, with no family: binomial")
        if self.lags and self.outcome_at == "last":
            raise ValueError("a final outcome has no lags; remove them, and set by_time: true")
        if self.by_time and self.outcome_at != "last":
            raise ValueError(
                "by_time is for a final outcome; set outcome_at: last, or put the time in modifiers"
            )
        if self.looks_ahead and not self.id:
            raise ValueError("an effect on later rows needs to know whose they are; set id")
        if self.discover and (keys := [k for k in self.beyond_the_paper() if k != "link: log"]):
            raise ValueError(
                f"discover searches two arms' effect on the same visit, and cannot take {keys[0]}; "
                "remove it, and write any shapes in modifiers"
            )
        return self

    @model_validator(mode="after")
    def _treatment_is_valid(self) -> Self:
        if self.degree > 1 and not self.is_dose:
            raise ValueError("degree is for a dose; set treatment: {column: ..., type: dose}")
        if self.is_dose and self.propensity.known:
            raise ValueError(
                "a dose has no known probability; give propensity.covariates, which are [] if it "
                "was randomized"
            )
        if self.degree > 1 and self.estimand == "population":
            raise ValueError(
                "to weight a curve to the population takes the dose's whole distribution, which is "
                "not modelled; set estimand: overlap, or degree: 1"
            )
        if (self.propensity.columns or self.propensity.values) and not self.needs.many_arms:
            raise ValueError(
                "propensity.columns and propensity.values are for several arms; set "
                "treatment.reference, or give column or value"
            )
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _wald_by_default(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        """DRIC stays the default only of the paper's own analysis."""
        spec = validate(given)
        if (
            spec.prefers_wald
            and spec.penalty != "none"
            and "criterion" not in spec.model_fields_set
        ):
            return spec.model_copy(update={"criterion": "wald"})
        return spec

    @property
    def prefers_wald(self) -> bool:
        return self.discovers or bool(self.beyond_the_paper())
