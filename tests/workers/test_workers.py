import os
import subprocess
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pgest.errors import EstimationError, InputError
from pgest.runtime import cpus
from pgest.runtime.progress import reporting, track
from pgest.runtime.workers import map_chunks, map_tasks, use_workers

MAPS = pytest.mark.parametrize("mapper", [map_chunks, map_tasks])


@MAPS
@pytest.mark.parametrize("jobs", [1, 2])
def test_closures_give_results_in_order(mapper, jobs):
    factor = 3
    with use_workers(jobs):
        assert list(mapper(lambda i: i * factor, iter(range(20)))) == list(range(0, 60, 3))
        assert list(mapper(abs, [])) == []


@MAPS
def test_work_is_serial_outside_a_pool_and_inside_a_worker(mapper):
    def place(_):
        return os.getpid(), threading.get_ident()

    def nested(_):
        with use_workers(2):
            return place(0), {*map_chunks(place, range(4)), *map_tasks(place, range(4))}

    assert set(mapper(place, range(4))) == {place(0)}
    with use_workers(2), use_workers():
        for worker, inner in mapper(nested, range(4)):
            assert worker != place(0)
            assert inner == {worker}


@MAPS
def test_errors_pass_through(mapper):
    def fail(_):
        raise EstimationError("Singular.", "Drop a term.")

    with use_workers(2), pytest.raises(EstimationError) as caught:
        list(mapper(fail, range(4)))
    assert caught.value.remedy == "Drop a term."


def test_a_dead_process_is_explained():
    with use_workers(2), pytest.raises(InputError, match="memory"):
        list(map_tasks(os._exit, [1, 1]))


def test_few_chunks_are_in_flight():
    taken = []
    with use_workers(2):
        for item in map_chunks(abs, (taken.append(i) or i for i in range(50))):
            assert len(taken) <= item + 3


def test_blas_has_one_thread_inside_and_is_restored():
    import scipy.linalg  # noqa: F401

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        with use_workers(2):
            assert list(map_chunks(lambda _: threads(), range(3))) == [{1}] * 3
            assert threads() == {1}
        assert threads() == {2}


def test_arrow_has_the_jobs_inside_and_is_restored():
    import pyarrow as pa

    before = pa.cpu_count(), pa.io_thread_count()
    with use_workers(7):
        with use_workers(1):
            assert (pa.cpu_count(), pa.io_thread_count()) == (1, 1)
        assert pa.cpu_count() == 7
    assert (pa.cpu_count(), pa.io_thread_count()) == before


def test_no_process_outlives_a_map_that_fails():
    import psutil

    before = psutil.Process().children()
    with use_workers(2), pytest.raises(ValueError, match="non-negative"):
        list(map_tasks(time.sleep, [-1, 600, 600]))
    assert psutil.Process().children() == before


def test_no_jobs_is_refused():
    with pytest.raises(InputError, match="jobs is 0"), use_workers(0):
        pass


def test_local_passes_import_neither_dask_nor_scipy():
    code = (
        "import sys; from pgest.runtime.workers import *\n"
        "with use_workers(2): list(map_chunks(abs, [1, 2]))\n"
        "print(sorted({'dask', 'distributed', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("environment", "files", "expected"),
    [
        ({}, {}, 16),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, {}, 4),
        ({"NSLOTS": "64"}, {}, 16),
        ({"NCPUS": "many", "LSB_DJOB_NUMPROC": "3"}, {}, 3),
        ({}, {"sys/fs/cgroup/cpu.max": "max 100000"}, 16),
        ({}, {"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "250000 100000"}, 3),
        (
            {},
            {
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            1,
        ),
    ],
)
def test_the_default_respects_grants(environment, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name in cpus._GRANTS:
        monkeypatch.setenv(name, environment.get(name, ""))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpus.granted_cpus(tmp_path) == expected


def test_only_the_outermost_loop_reports():
    heard = []
    with reporting(lambda *event: heard.append(event)):
        assert [list(track("ab", 2, "inner")) for _ in track("xy", 2, "outer")] == [["a", "b"]] * 2
        list(track("z", 1, "next"))
    list(track("ab", 2, "unheard"))
    assert heard == [("outer", i, 2) for i in range(3)] + [("next", i, 1) for i in range(2)]
