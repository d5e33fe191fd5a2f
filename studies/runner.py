"""Run the replicates of a study's cells, in processes that each have one BLAS thread."""

import hashlib
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

import pgest
from studies.designs import Design
from studies.reading import Reading, Row

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
BATCH = 25


class Runnable(Protocol):
    """What the runner needs of a cell."""

    name: str
    design: Design
    spec: dict[str, Any]

    def read(self, reading: Reading) -> Row: ...


class Replicate(NamedTuple):
    """A refusal is a `PgestError`. A crash is any other exception, and fails its cell."""

    row: Row = Row()
    warnings: tuple[str, ...] = ()
    refusal: str = ""
    crash: str = ""
    seconds: float = 0.0


def generator(seed: int, name: str, replicate: int) -> np.random.Generator:
    """A cell draws the same data whichever cells run beside it, and on any number of jobs."""
    digest = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])
    return np.random.default_rng([seed, digest, replicate])


def run_one(cell: Runnable, seed: int, replicate: int) -> Replicate:
    start = time.process_time()
    data = cell.design.draw(generator(seed, cell.name, replicate))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pgest.PgestWarning)
            reading = Reading(pgest.fit(cell.spec, data, jobs=1), data)
            found = Replicate(cell.read(reading), reading.statistical_warnings())
    except pgest.PgestError as error:
        found = Replicate(refusal=f"{error.cause} {error.remedy}")
    except Exception as error:
        found = Replicate(crash=f"{type(error).__name__}: {error}")
    return found._replace(seconds=time.process_time() - start)


def run(
    cells: Sequence[Any], replicates: int, seed: int, jobs: int, one: Callable[..., Any] = run_one
) -> Iterator[list[Any]]:
    """Each cell's replicates, in the cells' order. `one` takes a cell, the seed and a number."""
    # A spawned process reads these as it loads its BLAS.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for number, cell in enumerate(cells, start=1):
            print(f"[{number}/{len(cells)}] {cell.name}", file=sys.stderr, flush=True)
            yield list(pool.map(partial(one, cell, seed), range(replicates), chunksize=BATCH))
