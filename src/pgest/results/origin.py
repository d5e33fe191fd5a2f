"""Finding the data of a stored fit again, and making sure that they are the same."""

import json
import os
from contextlib import suppress
from pathlib import Path

from pgest.data.files import Source
from pgest.data.opening import Data, open_data
from pgest.engine.record import FitRecord
from pgest.errors import InputError
from pgest.results.contents import Results
from pgest.results.line_ends import has_mixed_line_ends, line_end_hashes
from pgest.spec.base import Spec


def open_fitted_data(results: Results, spec: Spec, data: Data) -> Source:
    """`data` if it is given, and otherwise the first of the known places that has the fit's."""
    record, refusals = results.fit, []
    for place in _places(results, spec) if data is None else [data]:
        try:
            _, source = open_data(spec, place, record.is_first_release)
        except InputError as error:
            refusals.append(error)
            continue
        if source.sha256() == record.data.sha256 or _differs_in_line_ends(source, record):
            return source
        cause = f"The data in {source.name} have changed since the fit: the SHA-256 hash differs."
        remedy = "Name the original file with --data, or run `pgest fit` again."
        refusals.append(InputError(cause, remedy))
    raise refusals[0]


def note_line_ends(record: FitRecord) -> None:
    """For a file with line ends of both kinds, store the hash that it has once they are alike."""
    path = Path((record.stored_spec["data"] or {}).get("path") or "")
    with suppress(OSError):  # the fit stands even if its file has gone since it was read
        hashes = line_end_hashes(path) if has_mixed_line_ends(path) else None
        if hashes and hashes.actual == record.data.sha256:
            record.document["data"]["sha256_lf"] = hashes.lf


def _differs_in_line_ends(source: Source, record: FitRecord) -> bool:
    stored = record.document["data"]
    if r"\n" in json.dumps(record.data.designs):  # a level that spans lines has changed with them
        return False
    hashes = line_end_hashes(Path(source.file.path))
    return hashes is not None and (
        record.data.sha256 in hashes or stored.get("sha256_lf") == hashes.lf
    )


def _places(results: Results, spec: Spec) -> list[str]:
    """Where the file was, and where it is if it was moved or cloned along with the results."""
    if not (spec.data and spec.data.path):
        raise InputError(
            "This fit was made from a DataFrame, which the results do not hold.",
            "Pass the same DataFrame: pgest.load(folder).infer(method, data=frame).",
        )
    places = [spec.data.path]
    if results.folder and (way := results.fit.document["data"].get("relative_path")):
        places.append(os.path.join(os.path.abspath(results.folder), way))
    if found := list(filter(os.path.exists, dict.fromkeys(map(os.path.normpath, places)))):
        return found
    raise InputError(
        f"The data file '{places[0]}' is no longer there.", "Name its new place with --data."
    )
