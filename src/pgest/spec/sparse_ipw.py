"""The keys of `model: sparse-ipw`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pgest.spec.base import DataNeeds, PenalizedSpec
from pgest.spec.sections import ROUNDING, ArmPropensity, Positive

CRITERIA = {
    "ipw": ("ipcp", "qicw", "bic"),
    "likelihood": ("ipic", "qicw", "bic"),
    "doubly-robust": ("dric", "aic", "qicw", "bic"),
}
"""What applies to each estimator, its own criterion first: `bic` is built on that one."""


class SparseIpwSpec(PenalizedSpec):
    recipe = "pgest.models.sparse_ipw.recipe:SparseIpw"
    first_release_keys = {"penalize": "arms"}
    model: Literal["sparse-ipw"] = "sparse-ipw"
    correlation: Literal["independence"] = "independence"
    propensity: ArmPropensity = ArmPropensity()
    estimator: Literal["ipw", "likelihood", "doubly-robust"] | None = None
    criterion: Literal["ipcp", "ipic", "aic", "dric", "qicw", "bic"] | None = None
    penalize: Literal["auto", "differences", "arms"] = "auto"
    penalty: Literal["lasso", "group-lasso", "elastic-net", "scad", "mcp", "none"] = "lasso"
    contrast: dict[str, float] | tuple[float, ...] | None = None
    lambda2: Positive = 0.5
    sigma2: Positive | None = None
    ipcp_form: Literal["exact", "printed"] = "exact"
    trials: Annotated[int, Field(ge=1)] | str = Field(default=1, union_mode="left_to_right")

    @property
    def used_estimator(self) -> str:
        """As given, or the one that the criterion, the penalty or a contrast points to."""
        owners = [name for name, own in CRITERIA.items() if self.criterion in own]
        if self.estimator or len(owners) == 1:
            return self.estimator or owners[0]
        if self.penalty in ("scad", "mcp"):
            return "likelihood"
        if self.family == "gaussian" and (self.contrast or self.penalty not in ("lasso", "none")):
            return "ipw"
        return "doubly-robust" if self.criterion in (None, "bic") else "likelihood"

    @property
    def used_penalize(self) -> str:
        """`standardize: false` asks for the paper's estimators, which penalize the arms' slopes."""
        if self.penalize != "auto":
            return self.penalize
        return "differences" if self.standardize else "arms"

    @property
    def used_criterion(self) -> str:
        if self.criterion:
            return self.criterion
        return "bic" if self.used_penalize == "differences" else CRITERIA[self.used_estimator][0]

    @property
    def has_outcome_model(self) -> bool:
        """`ipw` measures the outcome from a regression, which only makes it more precise."""
        is_adjusted = (self.used_estimator, self.used_penalize) == ("ipw", "differences")
        return is_adjusted or self.is_doubly_robust

    @property
    def is_doubly_robust(self) -> bool:
        return self.used_estimator == "doubly-robust"

    def implied_keys(self) -> dict[str, Any]:
        return {
            "estimator": self.used_estimator,
            "criterion": self.used_criterion,
            "penalize": self.used_penalize,
        }

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys() | {"folds": "in model: sparse-ipw"}
        if self.penalty == "none":
            del idle["criterion"]  # it still chooses the estimator
        if self.penalty != "elastic-net":
            idle["lambda2"] = "without penalty: elastic-net"
        if self.used_estimator != "ipw":
            idle["ipcp_form"] = "without estimator: ipw"
        if self.family != "gaussian":
            idle["sigma2"] = "without family: gaussian"
        return idle

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds(many_arms=True, trials=self.trials if isinstance(self.trials, int) else 1)

    def number_columns(self) -> dict[str, str]:
        trials = {"trials": self.trials} if isinstance(self.trials, str) else {}
        return super().number_columns() | trials

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        self._refuse("availability", "censoring")
        estimator, criterion = self.used_estimator, self.used_criterion
        if criterion not in CRITERIA[estimator]:
            raise ValueError(
                f"criterion: {criterion} does not apply to estimator: {estimator}; use one of "
                f"{', '.join(CRITERIA[estimator])}"
            )
        if estimator == "ipw" and (self.family != "gaussian" or self.penalty in ("scad", "mcp")):
            raise ValueError(
                "estimator: ipw and its criterion, ipcp, need family: gaussian and a convex "
                "penalty; use criterion: ipic, dric, aic or qicw"
            )
        if self.penalty == "elastic-net" and estimator != "ipw":
            raise ValueError(
                "the elastic net is for estimator: ipw; use criterion: ipcp, qicw or bic"
            )
        if self.penalty == "group-lasso" and estimator == "ipw" and self.contrast:
            raise ValueError("the group lasso joins the arms' own coefficients; remove contrast")
        if self.trials != 1 and self.family != "binomial":
            raise ValueError("trials is for family: binomial; remove it")
        return self

    @model_validator(mode="after")
    def _contrast_compares(self) -> Self:
        if self.contrast is not None:
            given = self.contrast
            values = list(given.values() if isinstance(given, dict) else given)
            if abs(sum(values)) >= ROUNDING * max(map(abs, values), default=0):
                raise ValueError(
                    f"the contrast sums to {sum(values):g}, or is empty; give weights that sum to "
                    "zero, as in [-1, 1]"
                )
        return self
