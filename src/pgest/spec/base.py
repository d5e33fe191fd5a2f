"""The keys that every model's spec has. Each model's own keys are in a subclass."""

from itertools import chain
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from pgest import limits
from pgest.spec.sections import (
    Censoring,
    DataFile,
    Grid,
    Inference,
    Lambdas,
    Learners,
    Propensity,
    Section,
    Terms,
    Time,
    Treatment,
    short_for,
)

OTHER_STAGES = ""  # in place of the name of a stage that has no keys of its own
RATIOS = {"poisson": "rate ratio", "binomial": "odds ratio"}


class DataNeeds(NamedTuple):
    """What a model asks of the data. The code that reads data knows nothing else of a model."""

    many_arms: bool = False
    counts_steps: bool = False  # the length of a time step matters, even without lag()
    whole_histories: bool = False  # a subject's rows are of use only up to the first one dropped
    outcome_rows: Literal["auto", "every", "last"] = "every"
    outcome_first: bool = False  # a row's outcome precedes its treatment and its dropout terms
    first_treatment_only: bool = False  # only the time at which treatment starts counts
    trials: int = 1  # of a binomial outcome, unless a column gives them
    reference: str | None = None  # the arm or the dose that comes first
    dose: bool = False  # the treatment is a number
    later_outcomes: bool = False  # so a row without a decision may still be of use
    names_steps: bool = False  # the results name each time
    # Each time is a decision with its own terms. The outcome is final: with "every", a sum.
    in_stages: bool = False
    ends_at_event: bool = False  # rows are consecutive intervals, up to the one with an event


class Spec(Section):
    recipe: ClassVar[str]  # the model's `Recipe`, as "module:class"
    # What pgest 0.1.0 did, for the keys that it lacked and whose default now differs.
    first_release_keys: ClassVar[dict[str, str]] = {}
    _is_control: bool = False

    data: Annotated[DataFile, short_for("path", DataFile)] | None = None
    id: str | None = None
    time: Annotated[Time, short_for("column", Time)] | None = None
    treatment: Annotated[Treatment, short_for("column", Treatment)]
    outcome: str
    covariates: Terms
    modifiers: Terms | None = None
    keep: Terms = ()
    propensity: Propensity = Propensity()
    censoring: Censoring | None = None
    learners: Literal["linear", "flexible"] | Learners | None = None
    availability: str | None = None
    weights: str | None = None
    missing: Literal["error", "drop", "impute"] = "error"
    imputations: int = Field(default=20, ge=2, le=limits.IMPUTATIONS)
    imputed: str | None = None
    carry_forward: Terms = ()
    model: str = "snmm"
    family: Literal["gaussian", "poisson", "binomial"] = "gaussian"
    correlation: str = "independence"
    penalty: str = "none"
    goal: Literal["maximize", "minimize"] = "maximize"
    inference: Inference = Inference()
    seed: int = Field(default=1, ge=0, lt=2**63)
    output: str = "pgest-results"
    labels: dict[str, str] = Field(default={}, description="A column's name in the report.")
    units: dict[str, str] = Field(default={}, description="A column's unit in the report.")

    def term_lists(self) -> dict[str, tuple[str, ...]]:
        """The entries of each design matrix that the model needs, by name."""
        lists = {"covariates": self.covariates, **self.effect_lists()}
        if self.propensity.covariates is not None:
            lists["propensity"] = self.propensity.covariates
        elif not self.propensity.known:
            # Whatever the effect or the outcome is modelled in may also confound.
            lists["propensity"] = tuple(dict.fromkeys(chain.from_iterable(lists.values())))
        if self.censoring:
            lists["censoring"] = self.censoring.covariates
        return lists

    def effect_lists(self) -> dict[str, tuple[str, ...]]:
        """The lists of terms in which the effect is modelled."""
        modifiers = self.covariates if self.modifiers is None else self.modifiers
        return {"modifiers": modifiers, "keep": self.keep}

    def keys_by_stage(self) -> dict[str, list[str]]:
        """Which of `term_lists` and `number_columns` each stage uses, by the spec's name for it."""
        return {OTHER_STAGES: [*self.term_lists(), *self.number_columns()]}

    def stored_lists(self) -> dict[str, tuple[str, ...]]:
        """Those of `term_lists` that a stored spec spells out, in place of their defaults."""
        return self.term_lists()

    def models_history(self) -> bool:
        """Whether pgest adds the last treatment and the visit to the propensity model."""
        if self.propensity.history is not None:
            return self.propensity.history
        is_default = self.propensity.covariates is None and not self.propensity.known
        return is_default and self.needs.whole_histories

    @property
    def is_control(self) -> bool:
        """Whether the outcome is a negative control, and so may precede the treatment."""
        return self._is_control

    def with_control(self, outcome: str) -> Self:
        """A control often has gaps that the outcome lacks. Its own fit counts the rows that go."""
        missing = "drop" if self.missing == "error" else self.missing
        spec = self.model_copy(update={"outcome": outcome, "missing": missing})
        spec._is_control = True
        return spec

    def recipe_name(self) -> str:
        return self.recipe

    @property
    def ratio(self) -> str:
        """What an effect is the log of, if of anything."""
        return RATIOS.get(self.family, "")

    @property
    def row_family(self) -> str:
        """The GLM family of one row's outcome."""
        return self.family

    @property
    def discovers(self) -> bool:
        """Whether the modifiers' shapes are searched for."""
        return False

    @property
    def has_outcome_model(self) -> bool:
        return True

    @property
    def is_doubly_robust(self) -> bool:
        return self.has_outcome_model

    @property
    def used_learners(self) -> Learners:
        """One for each model. A model that is not fitted counts as linear."""
        given = self.learners or ("flexible" if self.discovers else "linear")
        if isinstance(given, str):
            given = Learners(outcome=given, propensity=given, censoring=given)
        return given.model_copy(update=dict.fromkeys(self._unfitted(), "linear"))

    @property
    def learns(self) -> bool:
        """Whether anything is cross-fitted."""
        return self.discovers or set(self.used_learners.model_dump().values()) != {"linear"}

    def _unfitted(self) -> dict[str, str]:
        reasons = {
            "outcome": not self.has_outcome_model and "with an estimator that has no outcome model",
            "propensity": self.propensity.known and "with a known propensity",
            "censoring": not self.censoring and "without censoring",
        }
        return {model: reason for model, reason in reasons.items() if reason}

    def idle_keys(self) -> dict[str, str]:
        """The keys that have no effect beside the others, each with the reason."""
        idle, unfitted = {}, self._unfitted()
        if self.propensity.penalty == "none":
            idle["propensity.ridge"] = "without propensity.penalty: ridge"
        if self.missing != "impute":
            idle["imputations"] = "without missing: impute"
        if isinstance(self.learners, Learners):
            asked = (model for model in unfitted if getattr(self.learners, model) != "linear")
            idle |= {f"learners.{model}": unfitted[model] for model in asked}
        elif self.learners == "flexible" and len(unfitted) == len(Learners.model_fields):
            idle["learners"] = "where no model of the outcome, treatment or dropout is fitted"
        return idle

    def implied_keys(self) -> dict[str, Any]:
        """The values of keys whose default depends on other keys."""
        return {}

    def number_columns(self) -> dict[str, str]:
        """Numeric columns that the model reads besides the outcome, by the key that names each."""
        weights = {} if self.weights is None else {"weights": self.weights}
        return weights | self.propensity.known_columns()

    @property
    def needs(self) -> DataNeeds:
        return DataNeeds()

    @property
    def keeps_unavailable(self) -> bool:
        """Whether a row on which treatment was not available is of use to others."""
        return bool(self.censoring) or self.needs.later_outcomes or self.needs.whole_histories

    @model_validator(mode="after")
    def _imputation_is_valid(self) -> Self:
        if self.imputed and self.missing == "impute":
            raise ValueError("imputed is for data that are already imputed; remove missing: impute")
        if self.discovers and (self.imputed or self.missing == "impute"):
            raise ValueError(
                "a search finds other terms in each imputation, which cannot be pooled; remove "
                "discover, or set missing: drop"
            )
        return self

    @field_validator("labels")
    @classmethod
    def _labels_tell_columns_apart(cls, labels: dict[str, str]) -> dict[str, str]:
        owners: dict[str, str] = {}
        for column, label in labels.items():
            if not label.strip():
                raise ValueError(
                    f"the label of '{column}' is blank; give it some text, or remove it"
                )
            if (other := owners.setdefault(label, column)) != column:
                raise ValueError(
                    f"'{other}' and '{column}' have the same label; give each its own, so that a "
                    "reader can tell them apart"
                )
        return labels

    def _refuse(self, *keys: str) -> None:
        for key in keys:
            if getattr(self, key):
                raise ValueError(f"model: {self.model} does not take {key}; remove it")


class PenalizedSpec(Spec):
    """The keys of the models that select modifiers along a path."""

    lambda_: Literal["auto"] | Grid | Lambdas = Field(default="auto", alias="lambda")
    standardize: bool = True
    folds: int = Field(default=5, ge=2, le=limits.FOLDS)

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.penalty == "none":
            idle |= dict.fromkeys(("lambda", "criterion"), "with penalty: none")
        return idle

    @property
    def adaptive_power(self) -> float:
        """Of the adaptive lasso's weights, and 0 under any other penalty."""
        return getattr(self, "adaptive_exponent", 1.0) * (self.penalty == "adaptive-lasso")

    def grid_of(self, count: int) -> Any:
        """A value of `lambda` for the same automatic grid, with so many values."""
        return Grid(n=count, min_ratio=self.min_ratio())

    def min_ratio(self) -> float:
        """The automatic grid's smallest λ, over its largest."""
        return (self.lambda_ if isinstance(self.lambda_, Grid) else Grid()).min_ratio


class BlipSpec(PenalizedSpec):
    """The keys of the models of one visit's effect, for two arms."""

    discover: bool = False

    @property
    def discovers(self) -> bool:
        return self.discover and self.modifiers != ()

    def idle_keys(self) -> dict[str, str]:
        idle = super().idle_keys()
        if self.discover and not self.discovers:
            idle["discover"] = "with no modifiers"
        return idle
