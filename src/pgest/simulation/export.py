"""One simulated data set as a file, with a spec beside it."""

from contextlib import nullcontext
from pathlib import Path

import yaml

from pgest.arrays import Columns, Json
from pgest.errors import InputError
from pgest.results.disk import write_file
from pgest.results.formats import table_bytes, to_plain
from pgest.runtime.cleanup import uninterrupted
from pgest.simulation.designs import DESIGNS
from pgest.simulation.study_file import Scenario

MARK = "# Written by pgest simulate"


def list_designs() -> Columns:
    defaults = (design.parameters().model_dump() for design in DESIGNS.values())
    texts = [", ".join(f"{key}={value}" for key, value in d.items()) for d in defaults]
    return {"design": list(DESIGNS), "parameters": texts}


def write_simulated(scenario: Scenario, seed: int, path: Path) -> Json:
    """The data are those of a study's first replicate with this seed."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"'{path}' is neither .csv nor .parquet.", "Give --out such a name.")
    spec_path = path.with_suffix(".yaml")
    if spec_path.is_file() and not spec_path.read_bytes().startswith(MARK.encode()):
        raise InputError(
            f"'{spec_path}' exists, and pgest simulate did not write it.", "Choose another --out."
        )
    data = scenario.generate(scenario.rng(seed, 0))
    about = {"design": scenario.name, "seed": seed, "parameters": scenario.parameters}
    about["truth"] = to_plain(data.truth)
    comment = "".join(f"# {line}\n" for line in _yaml(about).splitlines())
    rows, spec = table_bytes(data.columns, path), _yaml({"data": path.name} | data.spec)
    # An earlier spec states the truth of the earlier rows, so a signal must not part the two.
    with uninterrupted() if path.is_file() else nullcontext():
        write_file(path, rows)
        write_file(spec_path, f"{MARK}\n{comment}{spec}".encode())
    n_rows = len(next(iter(data.columns.values())))
    return about | {"data": str(path), "spec": str(spec_path), "n_rows": n_rows}


def _yaml(document: Json) -> str:
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True)
