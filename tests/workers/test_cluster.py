import os
import signal
import socket
import sys
import time

import pytest

from clusters import loopback_cluster
from pgest.errors import EstimationError, InputError
from pgest.runtime import cluster
from pgest.runtime.workers import map_chunks, map_tasks, use_workers


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with loopback_cluster(tmp_path_factory.mktemp("dask")) as started:
        yield started


def test_errors_pass_through_unchanged(running):
    def fail(item):
        raise EstimationError("Singular.", "Drop a term.")

    with use_workers(scheduler=running.address):
        with pytest.raises(EstimationError) as caught:
            list(map_tasks(fail, range(3)))
        with pytest.raises(ZeroDivisionError):
            list(map_chunks(lambda item: 1 / item, [0]))
    assert (caught.value.cause, caught.value.remedy) == ("Singular.", "Drop a term.")


def test_another_version_on_the_workers_is_refused(running, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(InputError, match="same version"), use_workers(scheduler=running.address):
        pass


def test_chunks_are_sent_once_and_outlive_a_killed_worker(running):
    sent = []

    class Chunk(int):
        def __reduce__(self):
            sent.append(int(self))
            return int, (int(self),)

    def square(item):
        time.sleep(0.02)
        return item * item, os.getpid()

    chunks = [Chunk(i) for i in range(24)]
    with use_workers(scheduler=running.address):
        before = list(map_chunks(square, chunks))
        results = map_chunks(square, chunks)
        first = next(results)
        running.kill_worker(first[1])
        during = [first, *results]
        after = list(map_tasks(square, range(24)))
    for values in (before, during, after):
        assert [value for value, _ in values] == [i * i for i in range(24)]
    assert {pid for _, pid in before} == {worker.pid for worker in running.workers}
    assert first[1] not in {pid for _, pid in after}
    assert sent == list(range(24))


def test_losing_every_worker_is_an_error_and_not_a_hang(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "RESTART_SECONDS", 0)
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.1)
    with loopback_cluster(tmp_path, n_workers=1) as started:
        with use_workers(scheduler=started.address):
            started.kill_worker()
            with pytest.raises(InputError, match="has no workers"):
                list(map_tasks(abs, range(3)))
        monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
        with pytest.raises(InputError, match="no workers"), use_workers(scheduler=started.address):
            pass


def test_a_killed_scheduler_is_an_error_in_words(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with loopback_cluster(tmp_path, n_workers=1) as started, use_workers(scheduler=started.address):
        scheduler = started.scheduler.pid

        def kill_it(item):
            os.kill(scheduler, signal.SIGKILL)
            time.sleep(60)

        for results in (map_tasks(kill_it, [0, 1]), map_chunks(abs, [1])):  # in a pass, and after
            with pytest.raises(InputError, match="was lost"):
                list(results)
    assert not [record for record in caplog.records if record.exc_info]


def test_an_unreachable_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:  # bound and not listening, so no other program has the port
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=address), use_workers(scheduler=address):
            pass


def test_a_blank_address_does_not_start_a_cluster():
    with pytest.raises(InputError, match="address is empty"), use_workers(scheduler=" "):
        pass


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\.\[cluster\]"), use_workers(scheduler="unused"):
        pass
