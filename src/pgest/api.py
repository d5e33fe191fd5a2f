"""The Python API: `pgest.fit`, `pgest.load` and the `Fit` that they return."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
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
    from matplotlib.figure import Figure
    from pandas import DataFrame

FilePath = str | os.PathLike[str]
TEXT = ("part", "term", "scale", "comparison")
COUNTS = ("n_selected", "quarter", "n_rows")
FLAGS = ("selected", "converged")


class Fit:
    """A fitted model. Make one with `pgest.fit` or `pgest.load`.

    `print(fit)` gives the summary and the warnings of `pgest fit`. A notebook shows the same as
    HTML. Every table is a new pandas DataFrame, which you may change.

    >>> import pgest
    >>> fit = pgest.fit("examples/lalonde.yaml")
    >>> print(str(fit).splitlines()[2])
    Analysed: 445 subjects, from lalonde.csv.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._results = analysis.results

    @property
    def selected(self) -> list[str]:
        """The modifiers in the model, each as the spec writes it. It may be empty."""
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
        is by default `sandwich`, or `split` after `discover`. The result is kept in `inference`.

        >>> import pgest
        >>> fit = pgest.fit("examples/lalonde.yaml")
        >>> table = fit.infer("sandwich", level=0.9).set_index("term")
        >>> table.loc["treat", ["estimate", "lower", "upper"]].astype(float).round(-1).tolist()
        [1640.0, 540.0, 2750.0]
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
        ranking is real, and `gains` are those from treating by it. `data` is as in `infer`, and
        `seed` and `level` are by default the spec's.

        >>> import pgest
        >>> spec = {"treatment": "treat", "outcome": "re78", "covariates": ["age", "educ"]}
        >>> fit = pgest.fit(spec | {"penalty": "none"}, "examples/lalonde.csv")
        >>> fit.calibrate().quarter.tolist()
        [1, 2, 3, 4]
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
        "lag(y)", on which the analysis is repeated. With `rare_outcome`, an odds or hazard ratio
        stands for a risk ratio. `method` and `level` are those of the intervals, and `data` is as
        in `infer`.

        >>> import pgest
        >>> spec = {"treatment": "treat", "outcome": "re78", "covariates": ["age", "educ"]}
        >>> fit = pgest.fit(spec | {"modifiers": []}, "examples/lalonde.csv")
        >>> table = fit.sensitivity().set_index("term")
        >>> print(f"{table.robustness_value['Average effect']:.0%}")
        12%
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

        >>> import pandas as pd
        >>> import pgest
        >>> spec = {"treatment": "treat", "outcome": "re78", "covariates": ["educ"]}
        >>> fit = pgest.fit(spec | {"penalty": "none"}, "examples/lalonde.csv")
        >>> fit.predict(pd.DataFrame({"educ": [9, 12]})).effect.round(-1).tolist()
        [1010.0, 2700.0]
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

    def plot(self, kind: str = "forest") -> "Figure":
        """One figure of the report, as a matplotlib `Figure` that pyplot does not manage.

        `kind` is as in the report's figure-KIND.svg, such as "forest", "effect" or "balance". If
        the fit has no such figure, an `InputError` lists those that it has. A notebook shows the
        figure as a cell's value, and its `savefig` writes it to a file.

        >>> import pgest
        >>> figure = pgest.fit("examples/lalonde.yaml").plot("forest")
        >>> figure.axes[0].get_xlabel()
        'Effect on re78'
        """
        from pgest.report.figures.gallery import figure_of

        return figure_of(self._results, kind)

    def report(self, path: FilePath = "report.html") -> None:
        """Write the page of `pgest report`, as one HTML file that holds its own figures.

        If `path` is a folder that exists, the page is report.html in it.

        >>> import pathlib, tempfile
        >>> import pgest
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = pathlib.Path(folder, "training.html")
        ...     pgest.fit("examples/lalonde.yaml").report(page)
        ...     "The effect of treat on re78" in page.read_text("utf-8")
        True
        """
        from pgest.report.page import write_page

        write_page(self._results, Path(path))

    def save(self, folder: FilePath) -> None:
        """Write the results folder, with every inference that has been run.

        It replaces whatever pgest wrote there before, and no other file. `pgest.load` opens it.

        >>> import os, tempfile
        >>> import pgest
        >>> spec = {"treatment": "treat", "outcome": "re78", "covariates": ["age", "educ"]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pgest.fit(spec, "examples/lalonde.csv").save(folder)
        ...     "coefficients.csv" in os.listdir(folder)
        True
        """
        self._results.save(folder)

    def __str__(self) -> str:
        from pgest.report.console import as_text
        from pgest.report.summary import notebook_parts

        return as_text(notebook_parts(self._results))

    def _repr_html_(self) -> str:
        from pgest.report.markup import as_html
        from pgest.report.summary import notebook_parts

        return as_html(notebook_parts(self._results))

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

    The other arguments say where the work runs, and change no result: `jobs` is the number of
    cores, `scheduler` a Dask scheduler's address, `memory_limit` a size such as "2GB", and
    `scratch` a folder for the columns that do not fit in it.

    It raises `InputError` for a bad spec or bad data, and `EstimationError` if the data cannot
    support the model. Each caveat is a `PgestWarning`, and is kept in `Fit.warnings`.

    >>> import pgest
    >>> fit = pgest.fit("examples/lalonde.yaml")
    >>> round(fit.summary["average_effect"], -1)
    1640.0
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

    If the fit had scikit-learn `learners`, then whatever reads the data needs the same ones. The
    other arguments are as in `pgest.fit`. A folder of any earlier release can be opened.

    >>> import tempfile
    >>> import pgest
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pgest.fit("examples/lalonde.yaml").save(folder)
    ...     pgest.load(folder).summary["n_subjects"]
    445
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
