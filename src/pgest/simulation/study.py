"""Running a study in batches, each kept in a file of its own, and summing them up.

A batch's file is named by a hash of all that decides its content. So a study resumes where it was
killed, tasks can share a folder, and an edited study never reuses stale work.
"""

import gzip
import json
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pgest import __version__, caveats
from pgest.arrays import Columns, Json
from pgest.results.disk import write_file
from pgest.results.folder import write_files
from pgest.results.formats import csv_bytes, json_bytes, to_plain
from pgest.runtime.progress import track
from pgest.runtime.workers import map_tasks
from pgest.simulation.measures import measures
from pgest.simulation.replicate import FIT, run_replicate
from pgest.simulation.study_file import Scenario, Study, digest

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Batch:
    scenario: Scenario
    replicates: range
    path: Path

    def read(self) -> list[list[Json]] | None:
        try:
            return list(json.loads(gzip.decompress(self.path.read_bytes())))
        except (OSError, EOFError, ValueError, zlib.error):
            return None


def plan_batches(study: Study, folder: Path) -> list[Batch]:
    file, batches = study.file, []
    shared = [__version__, file.seed, [v.keys for v in study.variants], list(study.methods.items())]
    for scenario in study.scenarios:
        name = digest([*shared, scenario.name, scenario.parameters])
        for first in range(0, file.replicates, file.batch):
            stop = min(first + file.batch, file.replicates)
            path = folder / "batches" / f"{name}-{first}-{stop}.json.gz"
            batches.append(Batch(scenario, range(first, stop), path))
    return batches


def run_batches(study: Study, batches: list[Batch]) -> int:
    """Run those that have no file yet, and say how many that was."""
    waiting = [batch for batch in batches if batch.read() is None]
    done = zip(waiting, map_tasks(partial(_run, study), waiting), strict=True)
    for batch, content in track(done, len(waiting), study.file.title):
        write_file(batch.path, content)
    return len(waiting)


def summarize(study: Study, batches: list[Batch]) -> Json | None:
    """The content of study.json; None while a batch is missing."""
    cells = []
    for scenario in study.scenarios:
        parts = [batch.read() for batch in batches if batch.scenario is scenario]
        if None in parts:
            return None
        replicates = [replicate for part in parts for replicate in part or ()]
        for index, variant in enumerate(study.variants):
            for label in (FIT, *study.methods):
                scores = [replicate[index][label] for replicate in replicates]
                causes = Counter(score["failed"] for score in scores if "failed" in score)
                labels = {"design": scenario.name, **scenario.shown, "spec": variant.name}
                cell = {
                    "labels": labels | variant.shown | {"method": label},
                    "failed": causes.total(),
                    "failures": dict(causes.most_common(5)),
                    "measures": [measure._asdict() for measure in measures(scores)],
                }
                cells.append(cell)
    document = {
        "format_version": FORMAT_VERSION,
        "title": study.file.title,
        "study": study.file.model_dump(mode="json"),
        "versions": {"pgest": __version__},
        **caveats.to_json(_failure_warning(cell, study) for cell in cells if cell["failed"]),
        "cells": cells,
    }
    return dict(to_plain(document))


def save_summary(summary: Json, folder: Path) -> None:
    files = {"study.json": json_bytes(summary), "study.csv": csv_bytes(_long_table(summary))}
    write_files(folder, files, replace_all=True)


def _run(study: Study, batch: Batch) -> bytes:
    scores = [run_replicate(study, batch.scenario, replicate) for replicate in batch.replicates]
    return gzip.compress(json.dumps(to_plain(scores)).encode(), 1, mtime=0)


def _failure_warning(cell: Json, study: Study) -> caveats.Caveat:
    where = ", ".join(f"{key} {value}" for key, value in cell["labels"].items() if value != "")
    return caveats.Caveat(
        "failed-replicates",
        f"{cell['failed']:,} of {study.file.replicates:,} replicates failed for {where}, and are "
        f"left out of its measures. The commonest cause: {next(iter(cell['failures']))}",
    )


def _long_table(summary: Json) -> Columns:
    names = dict.fromkeys(name for cell in summary["cells"] for name in cell["labels"])
    rows = []
    for cell in summary["cells"]:
        labels = {name: _flat(cell["labels"].get(name)) for name in names}
        failed = {"term": "", "metric": "failed", "value": cell["failed"], "mc_error": None}
        count = failed | {"replicates": summary["study"]["replicates"]}
        rows += [labels | measure for measure in (count, *cell["measures"])]
    return {name: [row[name] for row in rows] for name in rows[0]}


def _flat(value: object) -> object:
    return json.dumps(value) if isinstance(value, list | dict) else value
