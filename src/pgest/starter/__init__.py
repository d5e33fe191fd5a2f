"""A first spec for a data file: guessed roles, and comments that say what to decide."""

import os
from collections.abc import Mapping
from pathlib import Path

from pgest.caveats import warn
from pgest.data.files import Source, open_source
from pgest.data.files.source import ROW
from pgest.data.files.wide import WideSource
from pgest.spec.sections import DataFile, Time
from pgest.starter.guess import find_subjects, guess_roles, guess_wide
from pgest.starter.survey import survey
from pgest.starter.text import spec_text


def starter_spec(
    file: DataFile, folder: Path, given: Mapping[str, str | None]
) -> tuple[str, dict[str, str]]:
    """The text of a spec that will lie in `folder`, and the column that it gives each role."""
    named = {role: name for role, name in given.items() if name}
    source = _open(file, list(named.values()))
    columns = survey(source)
    is_panel = "time" in find_subjects(columns, {})
    if wide := {} if is_panel else guess_wide(columns, named):
        source.file = source.file.model_copy(update={"wide": wide})
        spare = next(name for name in ("time", "visit", "(visit)") if name not in source.columns)
        time = named.setdefault("time", spare)
        source = WideSource(source, Time(column=time))
        columns = survey(source)
        warn(
            "wide-data",
            f"The columns of {', '.join(wide)} look like a wide panel, so the spec reads them as "
            "one row for each visit, with data.wide.",
        )
    roles = {role: source.resolve(name, f"--{role}") for role, name in named.items()}
    columns.pop(ROW, None)
    roles = guess_roles(columns, roles, source.by_visit)
    path = Path(os.path.relpath(file.path, folder)).as_posix()
    keys = source.file.model_copy(update={"path": path, "sheet": source.chosen_sheet})
    return spec_text(keys, columns, roles, [role for role in given if given[role]]), roles


def _open(file: DataFile, expected: list[str]) -> Source:
    source = open_source(file, expected)
    if not source.label_rows:
        return source
    warn("label-row-skipped", f"The spec skips {source.where(0)}, which holds labels or units.")
    return open_source(file.model_copy(update={"skip_rows": source.label_rows}), expected)
