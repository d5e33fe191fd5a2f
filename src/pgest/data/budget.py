"""Keeping within a memory limit: what a fit must hold, and how large its blocks can then be.

Beside the program and the columns, a fit holds matrices whose order is its number of parameters,
and each job holds one block of rows. Only the blocks and the jobs can give way. The factors below
were measured, with some room to spare; `make bench SECTIONS=memory` checks them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pgest.caveats import warn
from pgest.data.files import Source
from pgest.errors import InputError
from pgest.runtime.workers import local_jobs

PROGRAM_BYTES = 150_000_000  # Python, with the libraries
SPLINE_BYTES = 45_000_000  # SciPy's, which are loaded only for them
READING_BYTES_PER_ROW = 130  # the order of the rows, the mask, and a few whole columns
FITTING_BYTES_PER_ROW = 40  # the subjects' first rows, folds and resamples
HELPER_BYTES = 60_000_000  # the small processes that keep track of workers
SLIGHT_BYTES = 150_000_000
LEARNING_BYTES = 700_000_000  # the most that learners usually need
SPARE = 1.1
# While text ids are ranked: the copies of each row's, and each distinct one's bytes and copies.
ID_COPIES, DISTINCT_ID_BYTES, DISTINCT_ID_COPIES = 2, 150, 8

BLOCK_ROWS = 8_250  # an eighth of a chunk; with fewer, threads often wait for the interpreter
BLOCK_BYTES = 400_000_000  # with no limit
LEAST_BLOCK_ROWS, LEAST_BLOCK_BYTES = 100, 8_000_000  # smaller blocks would be very slow
KEPT_BYTES = 2_000_000_000  # with no limit, for the encoded rows of a small sample
ROW_COPIES = 5  # of a block's rows, while it is worked on
MATRICES, MATRICES_PER_JOB = 16, 7


class Workload(NamedTuple):
    """What a model's passes hold.

    `width` is the number of values in a row's equations, the nuisance models' included. `order` is
    that of its largest matrices, and a pass may sum `stacks` more of those than is usual. `more`
    is the bytes of anything else, such as a library that only this model loads.
    """

    width: int
    order: int
    stacks: int = 0
    more: int = 0

    @property
    def row_bytes(self) -> int:
        """What a row takes while its block is worked on."""
        return 8 * ROW_COPIES * self.width

    @property
    def least_rows(self) -> int:
        """Of a block."""
        return min(max(LEAST_BLOCK_ROWS, LEAST_BLOCK_BYTES // self.row_bytes), BLOCK_ROWS)


class Pace(NamedTuple):
    """How a pass runs: the rows in a block, and the most jobs at once.

    `room` is the bytes that are left for the blocks of all the jobs.
    """

    block: int
    jobs: int | None
    room: float


@dataclass(frozen=True)
class Budget:
    """The `limit` in bytes, and what is `held` throughout. `longest` is the most rows of a subject.

    A limit below the program's own size cannot be kept. It is still taken as a request to stream,
    with a warning, if the data add only SLIGHT_BYTES.
    """

    limit: int | None = None
    held: int = PROGRAM_BYTES
    reading: int = PROGRAM_BYTES  # the peak while the file is read
    longest: int = 1

    @classmethod
    def for_reading(
        cls,
        limit: int | None,
        source: Source,
        columns: int,
        more: int,
        ids: str | None,
        learns: bool,
    ) -> tuple["Budget", bool]:
        """The budget, and whether so many `columns` must be kept on disk.

        `more` is the bytes of further libraries, and `ids` names the column of ids.
        """
        if limit is None:
            return cls(), False
        rows, reading, kept = source.footprint(columns)
        whole, program = 8 * rows * columns, PROGRAM_BYTES + more
        reading += program + READING_BYTES_PER_ROW * rows
        reading += int(rows * _id_bytes(source.first_texts(ids))) if ids else 0
        # So that the rows' blocks have room too, and any learners.
        on_disk = reading + 3 * whole + LEARNING_BYTES * learns > limit
        held = program + FITTING_BYTES_PER_ROW * rows + kept
        budget = cls(limit, held if on_disk else held + whole, reading)
        remedy = " The model may need more."
        if not source.streamable:
            remedy += " A long Parquet file, which is read a column at a time, needs less."
        budget.require(reading, f"{source.name} has about {rows:,} rows", remedy)
        if limit < PROGRAM_BYTES:
            warn(
                "memory-limit",
                f"The memory limit, {_megabytes(limit)}, cannot be kept, since Python itself needs "
                f"about {_megabytes(PROGRAM_BYTES)}. The data were streamed.",
            )
        return budget, on_disk

    @property
    def binds(self) -> bool:
        """Whether there is a limit that can be kept."""
        return self.limit is not None and self.limit >= PROGRAM_BYTES

    def pace(self, work: Workload) -> Pace:
        """The largest blocks and the most jobs that fit. It is an error if none do."""
        unit = work.row_bytes
        usual = min(BLOCK_ROWS, max(BLOCK_BYTES // unit, 1))
        if self.limit is None:
            return Pace(usual, None, KEPT_BYTES)
        fixed, job = self.held + self._matrices(work), self._job(work)
        why = f"The model has about {work.order:,} parameters"
        if work.stacks > MATRICES:
            why += f", and holds {work.stacks:,} matrices of them"
        if unit * self.longest > self._matrices(work):
            why = f"One subject has {self.longest:,} rows"
        if work.order:  # until a model has stated its work, a refusal would ask for too little
            self.require(self.least(work), why, " Or use a smaller model.")
        room = self.limit - fixed if self.binds else SLIGHT_BYTES
        jobs = int(min(max(room // (job + unit * usual // 8), 1), local_jobs()))
        block = min(max((room // jobs - job) // unit, work.least_rows), usual)
        return Pace(int(block), jobs, max(room - jobs * job, 0))

    def least(self, work: Workload) -> int:
        """The bytes that it takes with one job and the smallest blocks."""
        return self.held + self._matrices(work) + self._least_job(work)

    def require(self, needed: int, why: str, remedy: str) -> None:
        """Refuse a limit below the `needed` bytes, with the figure that would do."""
        assert self.limit is not None
        needed = max(needed, self.reading)
        is_slight = not self.binds and needed < PROGRAM_BYTES + SLIGHT_BYTES
        if needed > self.limit and not is_slight:
            raise InputError(
                f"This run needs {_megabytes(needed)} of memory, and the limit is "
                f"{_megabytes(self.limit)}. {why}.",
                f"Raise --memory-limit to {_megabytes(SPARE * needed)} or more.{remedy}",
            )

    def for_each_of(self, processes: int, work: Workload) -> "Budget | None":
        """The budget of each of so many more processes, or None if they would not fit.

        This one keeps what it holds, and a copy of the data on its way to each of them.
        """
        assert self.limit is not None
        data = self.held - PROGRAM_BYTES
        kept = max(self.reading, self.held + self._matrices(work)) + 2 * processes * data
        each = (self.limit - kept - HELPER_BYTES) // processes
        own = Budget(each, self.held + data, 0, self.longest)
        return own if each >= own.least(work) else None

    def _matrices(self, work: Workload) -> int:
        return work.more + 8 * work.order**2 * (MATRICES + 2 * work.stacks)

    def _job(self, work: Workload) -> int:
        """Beside its block, which ends with a whole subject and so can pass its size by one."""
        sums = 8 * work.order**2 * (MATRICES_PER_JOB + 2 * work.stacks)
        return sums + work.row_bytes * self.longest

    def _least_job(self, work: Workload) -> int:
        return self._job(work) + work.row_bytes * work.least_rows


def _id_bytes(first: list[str]) -> float:
    """For each row, judged by the `first` ones."""
    if not first:
        return 0.0
    length, distinct = sum(map(len, first)) / len(first), len(set(first)) / len(first)
    return ID_COPIES * length + distinct * (DISTINCT_ID_BYTES + DISTINCT_ID_COPIES * length)


def _megabytes(size: float) -> str:
    return f"{math.ceil(size / 1e6)}MB"
