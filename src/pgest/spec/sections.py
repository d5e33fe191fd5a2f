"""The keys that hold further keys, and the kinds of value that the models' specs share."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pgest import limits
from pgest.methods import Method


def _as_list(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def spelled(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


def short_for(key: str, section: type[BaseModel]) -> BeforeValidator:
    """Let `x: value` stand for `x: {key: value}`."""
    return BeforeValidator(
        lambda v: v if isinstance(v, dict | BaseModel) else {key: v}, str | section
    )


def one_or_more(item: Any) -> BeforeValidator:
    """Let a value stand for a list of it. The type is for the JSON Schema."""
    return BeforeValidator(_as_list, item | list[item])


Terms = Annotated[tuple[str, ...], one_or_more(str | float)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
ROUNDING = 1e-3  # of probabilities and contrasts that were typed, such as 0.3333
Learner = Literal["linear", "flexible", "custom"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )


class DataFile(Section):
    path: str = Field(default="", description="The data file, or a folder of Parquet files.")
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    thousands: str | None = None
    encoding: str | None = None
    na_values: dict[str, Terms] | Terms = ()
    default_na: bool = True
    sheet: str | None = None
    member: str | None = None
    header_row: Annotated[int, Field(ge=1)] | None = None
    skip_rows: Annotated[int, Field(ge=0)] | None = None
    wide: dict[str, str | tuple[str | None, ...]] = {}


class Time(Section):
    """Rows that span intervals have `stop` in place of `column`, and begin at `start`, or at 0.

    Their treatment is decided at the start of each of their `intervals`, or only of the `rows`.
    """

    column: str = ""
    start: str | None = None
    stop: str | None = None
    decisions: Literal["auto", "rows", "intervals"] = "auto"
    step: Literal["auto", "visit", "day", "week", "month", "year"] | Positive = "auto"
    format: str | None = None
    order: Terms = ()

    @model_validator(mode="before")
    @classmethod
    def _stop_is_the_time(cls, keys: Any) -> Any:
        has_stop = isinstance(keys, dict) and keys.get("stop") is not None
        return {"column": keys["stop"]} | keys if has_stop else keys

    @model_validator(mode="after")
    def _column_or_span(self) -> Self:
        if self.start and not self.stop:
            raise ValueError("start is given without stop; give both, and no column")
        if self.decisions != "auto" and not self.stop:
            raise ValueError("decisions is for rows with a start and a stop; use availability")
        if not self.column:
            raise ValueError("the key 'column' is missing; name the column of times")
        if self.stop and self.column != self.stop:
            raise ValueError("column and stop name different columns; give only one of them")
        is_named_step = isinstance(self.step, str) and self.step != "auto"
        if self.stop and (self.order or self.format or is_named_step):
            raise ValueError(
                "start and stop are numbers; remove order and format, and give step as a number"
            )
        return self

    @model_validator(mode="after")
    def _order_is_one(self) -> Self:
        if self.order and self.format:
            raise ValueError("give order for labels, or format for dates, but not both")
        if len({label.strip().casefold() for label in self.order}) < len(self.order):
            raise ValueError("order has a label twice; give each once")
        return self


class Treatment(Section):
    column: str
    treated: Annotated[str | None, BeforeValidator(spelled, str | float | bool | None)] = None


class Propensity(Section):
    covariates: Terms | None = None
    column: str | None = None
    value: Probability | None = None
    penalty: Literal["none", "ridge"] = "none"
    ridge: Positive = 1.0
    history: bool | None = None

    def sources(self) -> dict[str, object]:
        return {"covariates": self.covariates, "column": self.column, "value": self.value}

    def known_columns(self) -> dict[str, str]:
        """By the key that names each."""
        return {} if self.column is None else {"propensity.column": self.column}

    @property
    def known(self) -> bool:
        return self.covariates is None and any(x is not None for x in self.sources().values())

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(x is not None for x in self.sources().values()) > 1:
            raise ValueError(f"give only one of {', '.join(self.sources())}")
        if self.known and self.penalty != "none":
            raise ValueError("a known propensity is not fitted, so remove penalty")
        if self.known and self.history:
            raise ValueError("a known propensity is not fitted, so remove history")
        return self


class ArmPropensity(Propensity):
    """`columns` and `values` are by arm: keyed by its label, or listed in the arms' order."""

    columns: dict[str, str] | tuple[str, ...] | None = None
    values: dict[str, Probability] | tuple[Probability, ...] | None = None

    def sources(self) -> dict[str, object]:
        return super().sources() | {"columns": self.columns, "values": self.values}

    def known_columns(self) -> dict[str, str]:
        given = self.columns or ()
        pairs = given.items() if isinstance(given, dict) else enumerate(given)
        own = {f"propensity.columns.{key}": column for key, column in pairs}
        return super().known_columns() | own


class Censoring(Section):
    covariates: Terms
    history: bool = False


class Learners(Section):
    """`custom` stands for a scikit-learn estimator, which is given in Python."""

    outcome: Learner = "linear"
    propensity: Learner = "linear"
    censoring: Learner = "linear"


class Grid(Section):
    n: int = Field(default=100, ge=2, le=limits.GRID_SIZE)
    min_ratio: Probability = 0.01


Lambdas = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    Field(min_length=1, max_length=limits.GRID_SIZE),
    one_or_more(float),
]
METHOD_ALIASES = {"naive": "sandwich", "uposi": "upos", "onestep": "onestep-dantzig"}
_Named = Method | Literal["naive", "uposi", "onestep"]


def _main_names(value: Any) -> Any:
    return [METHOD_ALIASES.get(m, m) if isinstance(m, str) else m for m in _as_list(value) or ()]


class Inference(Section):
    methods: Annotated[tuple[Method, ...], BeforeValidator(_main_names, _Named | list[_Named])] = (
        "sandwich",
    )
    level: Probability = 0.95
    draws: int = Field(default=1000, ge=20, le=limits.DRAWS)
    variance: Literal["stacked", "projected", "conservative"] = "stacked"
    form: Literal["centred", "printed"] = "centred"
    small_sample: Literal["auto", "none", "df", "leverage"] = "auto"
    terms: Literal["all", "selected"] = "all"
    share: float = Field(default=0.5, ge=0.1, le=0.9)
    adjust: Literal["holm", "bh", "bonferroni", "none"] = "holm"
    contrasts: dict[str, str | dict[str, float]] = {}
    profiles: dict[str, dict[str, float | str]] = {}
