"""The content of a results folder."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from pgest import caveats
from pgest.arrays import Columns, Json
from pgest.engine.record import FIRST_RELEASE, FORMAT_VERSION, FitRecord
from pgest.errors import InputError
from pgest.results.folder import read_files, write_files
from pgest.results.formats import csv_bytes, json_bytes, read_csv
from pgest.terms.design import Design

TABLES = ("coefficients", "path", "path-coefficients")
LEADING_ORDER = (
    "onestep-dantzig",
    "onestep-lasso",
    "onestep-full",
    "upos",
    "simultaneous",
    "split",
    "sandwich",
    "bootstrap",
)
CALIBRATION_KEYS = ("rows", "tests", "gains", "p_value", "level", "warnings")
SENSITIVITY_KEYS = (
    "analysis",
    "method",
    "level",
    "rows",
    "lead",
    "bounds",
    "benchmark",
    "rare_outcome",
    "negative_control",
    "warnings",
)
TEXT_COLUMNS = ("part", "term")


@dataclass
class Results:
    """fit.json, the `TABLES`, and each inference-METHOD.json as plain JSON values."""

    fit: FitRecord
    tables: dict[str, Columns]
    inference: dict[str, Json] = field(default_factory=dict)
    folder: Path | None = None
    _stored_fit: bytes = b""
    calibration: Json | None = None
    sensitivity: Json | None = None

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Results":
        folder = Path(folder)
        files = read_files(folder) if folder.is_dir() else {}
        if "fit.json" not in files:
            raise InputError(
                f"There is no fit in '{folder}': it has no fit.json.",
                "Run `pgest fit SPEC` first, or name the results folder.",
            )
        fit = _document(folder, "fit.json", files, ("format_version",))
        if fit["format_version"] not in (FIRST_RELEASE, FORMAT_VERSION):
            raise InputError(
                f"'{folder}' has format version {fit['format_version']}, and this pgest reads "
                f"versions up to {FORMAT_VERSION}.",
                "Upgrade pgest.",
            )
        try:
            record = FitRecord.from_json(fit)
            _ = record.wording, [Design.from_json(one) for one in record.data.designs.values()]
        except KeyError as key:
            raise _damaged(folder, "fit.json", f"it has no {key}") from None
        except (TypeError, IndexError, AttributeError):
            raise _damaged(folder, "fit.json", "it is no longer as pgest wrote it") from None
        tables = {name: _table(folder, f"{name}.csv", files) for name in TABLES}
        names = sorted(n for n in files if n.startswith("inference-") and n.endswith(".json"))
        found = [_document(folder, name, files, ("method", "terms", "region")) for name in names]
        results = cls(
            record, tables, {one["method"]: one for one in found}, folder, files["fit.json"]
        )
        if "calibration.json" in files:
            results.calibration = _document(folder, "calibration.json", files, CALIBRATION_KEYS)
        if "sensitivity.json" in files:
            results.sensitivity = _document(folder, "sensitivity.json", files, SENSITIVITY_KEYS)
        return results

    @property
    def was_selected(self) -> bool:
        """Whether the data chose the model."""
        return bool(self.fit.lambda_) or len(self.tables["path"]["lambda"]) > 1

    @property
    def warnings(self) -> list[caveats.Caveat]:
        """The fit's, and then each method's."""
        documents = filter(None, [*self.inference.values(), self.calibration, self.sensitivity])
        of_methods = (caveats.from_json(found) for found in documents)
        return list(dict.fromkeys(chain(self.fit.warnings, *of_methods)))

    @property
    def leading_method(self) -> str | None:
        """Of the methods that were run, one that is valid after selection if there is any."""
        order = ("split", *LEADING_ORDER) if self.fit.spec.discovers else LEADING_ORDER
        return next((method for method in order if method in self.inference), None)

    def model_of(self, method: str | None) -> FitRecord:
        """The fit to which a method's intervals belong."""
        return self.fit.as_chosen_by(self.inference[method]) if method else self.fit

    def leading_first(self) -> list[Json]:
        """Each method's results, in the order in which they are shown."""
        return sorted(self.inference.values(), key=lambda one: one["method"] != self.leading_method)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Replace whatever pgest wrote in the folder."""
        fit = self.fit.document
        fit["data"]["relative_path"] = self._way_to_data(folder)
        files = {f"{name}.csv": csv_bytes(table) for name, table in self.tables.items()}
        files |= self._inference_files(self.inference) | {"fit.json": json_bytes(fit)}
        files |= self.calibration_files() | self.sensitivity_files()
        write_files(Path(folder), files, replace_all=True)
        self.folder = Path(folder)
        self._stored_fit = files["fit.json"]

    def save_inference(self, methods: Iterable[str]) -> None:
        self.add_files(self._inference_files(methods))

    def add_files(self, files: dict[str, bytes]) -> None:
        """Add to the folder that holds this fit, unless another fit has taken its place."""
        assert self.folder is not None
        write_files(self.folder, files, replace_all=False, expect={"fit.json": self._stored_fit})

    def inference_table(self, method: str) -> Columns:
        return as_columns(self.inference[method]["terms"])

    def calibration_files(self) -> dict[str, bytes]:
        return _rows_and_document("calibration", self.calibration)

    def sensitivity_files(self) -> dict[str, bytes]:
        return _rows_and_document("sensitivity", self.sensitivity)

    def _inference_files(self, methods: Iterable[str]) -> dict[str, bytes]:
        files = {}
        for method in methods:
            files[f"inference-{method}.csv"] = csv_bytes(self.inference_table(method))
            files[f"inference-{method}.json"] = json_bytes(self.inference[method])
        return files

    def _way_to_data(self, folder: str | os.PathLike[str]) -> str | None:
        """So that a project that is moved whole still finds its data."""
        if not (data := self.fit.stored_spec["data"]) or not data["path"]:
            return None
        try:
            return Path(os.path.relpath(data["path"], os.path.abspath(folder))).as_posix()
        except ValueError:  # another drive
            return None


def as_columns(rows: list[Json]) -> Columns:
    return {key: [row[key] for row in rows] for key in rows[0]}


def _rows_and_document(name: str, found: Json | None) -> dict[str, bytes]:
    if not found:
        return {}
    return {f"{name}.csv": csv_bytes(as_columns(found["rows"])), f"{name}.json": json_bytes(found)}


def load_study_summary(folder: Path) -> Json:
    """study.json."""
    files = {"study.json": b""} | read_files(folder)
    return _document(folder, "study.json", files, ("title", "study", "cells", "warnings"))


def _document(folder: Path, name: str, files: dict[str, bytes], keys: Iterable[str]) -> Json:
    try:
        document: Json = json.loads(files[name])
    except (ValueError, RecursionError):
        raise _damaged(folder, name, "it is not JSON") from None
    for key in keys:
        if not isinstance(document, dict) or key not in document:
            raise _damaged(folder, name, f"it has no '{key}'")
    return document


def _table(folder: Path, name: str, files: dict[str, bytes]) -> Columns:
    if name not in files:
        raise _damaged(folder, name, "it is missing")
    try:
        return read_csv(files[name], TEXT_COLUMNS)
    except ValueError:
        raise _damaged(folder, name, "it is no longer as pgest wrote it") from None


def _damaged(folder: Path, name: str, why: str) -> InputError:
    return InputError(
        f"'{folder / name}' cannot be read: {why}.", "Restore it, or run `pgest fit` again."
    )
