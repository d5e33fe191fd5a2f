"""From a spec, and perhaps data in place of its own, to a source."""

import os
from typing import Any

from pgest.data.files import Source, frame_source, open_source
from pgest.data.files.source import ROW
from pgest.data.files.stacked import unstack
from pgest.data.files.wide import WideSource
from pgest.data.intervals import as_intervals
from pgest.errors import InputError
from pgest.spec.base import Spec
from pgest.spec.sections import DataFile, Time

Data = Any
"""A path, a pandas DataFrame or a `Source`, in place of the spec's data; or None."""


def open_data(spec: Spec, data: Data, first_release: bool = False) -> tuple[Spec, Source]:
    """The source, and the spec with the absolute path that was read, or none for a DataFrame."""
    file = spec.data or DataFile()
    if data is None and not file.path:
        raise InputError("The spec names no data file.", "Add data: FILE, or give --data.")
    if data is None or isinstance(data, str | os.PathLike):
        file = file.model_copy(
            update={"path": os.path.abspath(file.path if data is None else data)}
        )
        source = open_source(file, expected_names(spec), first_release)
    else:
        source = data if isinstance(data, Source) else frame_source(data, file)
        source.first_release, file = first_release, file.model_copy(update={"path": ""})
    spec = spec.model_copy(update={"data": None if file == DataFile() else file})
    if not spec.imputed:
        return _by_visit(spec, source)
    sets, original = unstack(source, spec.imputed)
    every = [_by_visit(spec, one) for one in sets]
    own, first = every[0]
    first.imputations = [one for _, one in every]
    first.original = original and _by_visit(spec, original)[1]
    return own, first


def _by_visit(spec: Spec, source: Source) -> tuple[Spec, Source]:
    """With a row for each subject and visit, however the file is laid out."""
    file = spec.data or DataFile()
    if spec.time and spec.time.stop:
        spec, source = as_intervals(spec, source)
    if file.wide:
        name = next(name for name in ("time", "visit", "(visit)") if name not in source.columns)
        time = spec.time or Time(column=name)
        spec = spec.model_copy(update={"id": spec.id or ROW, "time": time})
        source = WideSource(source, time)
    for name in file.na_values if isinstance(file.na_values, dict) else ():
        source.resolve(name, "data.na_values")
    return spec, source


def expected_names(spec: Spec) -> list[str]:
    """An outcome such as log(y) names no column, and nor does a name under `wide`."""
    names = (
        [spec.treatment.column] if "(" in spec.outcome else [spec.treatment.column, spec.outcome]
    )
    if spec.data and spec.data.wide:
        return [name for name in (spec.id, *names) if name and name not in (*spec.data.wide, ROW)]
    return names
