"""The Python API: `pgest.fit`, `pgest.load` and the `Fit` that they return."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pgest import caveats
from pgest.analysis import Analysis, Resources
from pgest.arrays import Columns, Json
from pgest.errors import InputError, PgestWarning
from pgest.prediction import predict
from pgest.results.contents import as_columns
from pgest.runtime.workers import use_workers
from pgest.spec.load import load_spec, with_learners

if TYPE_CHECKING:
    from pandas import DataFrame

FilePath = str | os.PathLike[str]
TEXT = ("part", "term", "scale", "comparison")
COUNTS = ("n_selected", "quarter", "n_rows")
FLAGS = ("selected", "converged")


class Fit:
    """A fitted model. Make one with `pgest.fit` or `pgest.load`."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._results = analysis.results

    @property
    def selected(self) -> list[str]:
        """The modifiers in the model."""
        return list(self._results.fit.selected)

    @property
    def discovered(self) -> list[str]:
        """Those of `selected` that `discover` made, each as a spec would write it."""
        return list(self._results.fit.discovered)

    @property
    def coefficients(self) -> "DataFrame":
        """Every estimate by `part` and `term`, in the data's units, as in coefficients.csv."""
        return _frame(self._results.tables["coefficients"])

    @property
    def path(self) -> "DataFrame":
        """A row for each λ, with its criteria and its count of modifiers, as in path.csv."""
        return _frame(self._results.tables["path"])

    @property
    def path_coefficients(self) -> "DataFrame":
        """Each effect term's estimate at each λ, as in path-coefficients.csv."""
        return _frame(self._results.tables["path-coefficients"])

    @property
    def warnings(self) -> list[str]:
        """The text of each warning about the fit."""
        return [caveat.text for caveat in self._results.fit.warnings]

    @property
    def warning_codes(self) -> list[str]:
        """For each of `warnings`, a code that later releases keep, as docs/warnings.md lists."""
        return [caveat.code for caveat in self._results.fit.warnings]

    @property
    def summary(self) -> Json:
        """The whole record of the fit, as a dict with the keys of fit.json."""
        return copy.deepcopy(self._results.fit.document)

    @property
    def inference(self) -> dict[str, "DataFrame"]:
        """The tables of the methods that have been run, by method."""
        return {method: self._table(method) for method in self._results.inference}

    def infer(
        self,
        method: str | None = None,
        *,
        data: "DataFrame | FilePath | None" = None,
        **options: Any,
    ) -> "DataFrame":
        """Intervals as in inference-METHOD.csv, with the rest of the JSON file in `.attrs`.

        `options` are `seed` and the keys of the spec's `inference`, such as `level`. `data` names
        a file that has moved, or is the DataFrame of a fit that was saved and loaded. The `method`
        is by default `sandwich`, or `split` after `discover`.
        """
        usual = "split" if self._analysis.spec.discovers else "sandwich"
        (name,) = self._analysis.infer([usual if method is None else method], options, data)
        _warn(caveats.from_json(self._results.inference[name]))
        return self._table(name)

    def calibrate(
        self,
        *,
        data: "DataFrame | FilePath | None" = None,
        seed: int | None = None,
        level: float | None = None,
    ) -> "DataFrame":
        """The effect in each quarter of predicted benefit, in subjects that the fit has not seen.

        It is calibration.csv, with the rest of the JSON file in `.attrs`: `p_value` tests that the
        ranking is real, and `gains` are those from treating by it. `data` is as in `infer`.
        """
        found = self._analysis.calibrate(data, seed, level)
        _warn(caveats.from_json(found))
        return _rows_frame(found)

    def sensitivity(
        self,
        *,
        outcome_share: float | None = None,
        treatment_share: float | None = None,
        benchmark: str | Sequence[str] | None = None,
        multiple: float | None = None,
        negative_control: str | None = None,
        rare_outcome: bool = False,
        method: str | None = None,
        level: float | None = None,
        data: "DataFrame | FilePath | None" = None,
    ) -> "DataFrame":
        """How strong a missing confounder would have to be, for the averages and for each term.

        It is sensitivity.csv, with the rest of the JSON file in `.attrs`. A difference has a
        `robustness_value`, and bounds for a confounder that explains the two shares of residual
        variance: 0.03 each, or `multiple` times those of the `benchmark` covariates. A ratio has
        an `e_value`. `negative_control` names an outcome that treatment cannot have moved, such as
        "lag(y)", on which the analysis is repeated. `data` is as in `infer`.
        """
        settings = {
            "outcome_share": outcome_share,
            "treatment_share": treatment_share,
            "benchmark": [benchmark] if isinstance(benchmark, str) else benchmark,
            "multiple": multiple,
            "negative_control": negative_control,
            "rare_outcome": rare_outcome,
            "method": method,
            "level": level,
        }
        found = self._analysis.sensitivity(settings, data)
        _warn(caveats.from_json(found))
        return _rows_frame(found)

    def predict(self, data: "DataFrame | FilePath", method: str | None = None) -> "DataFrame":
        """Each new row's `effect`, `lower`, `upper` and `recommended`, as `pgest predict` writes.

        `method` is one that has been run on this fit: by default, the spec's first.
        """
        import pandas as pd

        with use_workers(self._analysis.resources.jobs):
            found = predict(self._analysis, data, method)
        _warn(found.warnings)
        frame = pd.DataFrame(found.table)
        if isinstance(data, pd.DataFrame):  # a wide row gives several
            frame.index = data.index.repeat(len(frame) // len(data))
        frame.attrs = {"method": found.method, **caveats.to_json(found.warnings)}
        return frame

    def save(self, folder: FilePath) -> None:
        """Write the results folder, with every inference that has been run."""
        self._results.save(folder)

    def __repr__(self) -> str:
        fit = self._results.fit
        return f"<Fit: {fit.title}; {fit.data.n_subjects:,} subjects; selected {fit.selected}>"

    def _table(self, method: str) -> "DataFrame":
        frame = _frame(self._results.inference_table(method))
        stored = self._results.inference[method]
        frame.attrs = {
            k: copy.deepcopy(v) for k, v in stored.items() if k not in ("terms", "region")
        }
        return frame


def fit(
    spec: FilePath | Mapping[str, Any],
    data: "DataFrame | FilePath | None" = None,
    *,
    learners: str | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | int | None = None,
    scratch: str | None = None,
) -> Fit:
    """Fit a spec, given as a YAML file or a dict. `data` replaces the spec's. Writes no file.

    `learners` gives any scikit-learn estimator for the "outcome", the "propensity" or the
    "censoring", over the spec's own. A saved fit never holds it.
    """
    loaded, estimators = with_learners(load_spec(spec), learners)
    resources = Resources(jobs, scheduler, memory_limit, scratch)
    analysis = Analysis.fit(loaded, data, resources, estimators=estimators)
    _warn(analysis.results.warnings)
    return Fit(analysis)


def load(
    folder: FilePath = "pgest-results",
    *,
    learners: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    memory_limit: str | int | None = None,
    scratch: str | None = None,
) -> Fit:
    """Open a results folder. The data are read again only if `infer` needs them.

    If the fit had scikit-learn `learners`, then whatever reads the data needs the same ones.
    """
    analysis = Analysis.load(folder, Resources(jobs, scheduler, memory_limit, scratch))
    given, analysis.estimators = with_learners(analysis.spec, learners)
    if given.used_learners != analysis.spec.used_learners:
        raise InputError(
            "The fit was not made with these learners.", "Give those of the fit, or fit again."
        )
    return Fit(analysis)


def _frame(columns: Columns) -> "DataFrame":
    import pandas as pd

    numbers = {name: float for name in columns if name not in (*TEXT, *FLAGS, *COUNTS)}
    return pd.DataFrame(columns).astype(numbers)


def _rows_frame(found: Json) -> "DataFrame":
    frame = _frame(as_columns(found["rows"]))
    frame.attrs = {key: copy.deepcopy(value) for key, value in found.items() if key != "rows"}
    return frame


def _warn(found: Iterable[caveats.Caveat]) -> None:
    for code, text in dict.fromkeys(found):
        warning = PgestWarning(text)
        warning.code = code
        warnings.warn(warning, stacklevel=3)
