"""Signals, other writers, and standard streams that fail."""

import os
import signal
import subprocess
import sys
from importlib import import_module

import pytest

from kit import ROOT
from pgest.data.scratch import Scratch
from pgest.runtime.owners import this_process


@pytest.fixture(scope="module")
def batch():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        yield import_module("batch")


@pytest.fixture(scope="module")
def project(batch, tmp_path_factory):
    batch.small_fit(folder := tmp_path_factory.mktemp("project"))
    return folder


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(("number", "group"), [(signal.SIGTERM, False), (signal.SIGINT, True)])
def test_a_signal_leaves_nothing_but_the_earlier_results(batch, project, tmp_path, number, group):
    before = {path: path.read_bytes() for path in (project / "out").iterdir()}
    found = batch.interrupt(batch.endless_bootstrap(project), tmp_path, number, group=group)
    assert (found.status, found.files, found.processes, found.errors) == (-number, [], [], "")
    assert {path: path.read_bytes() for path in (project / "out").iterdir()} == before


def test_a_script_that_holds_a_fit_leaves_nothing(project, tmp_path):
    code = """
import os, pgest, signal, sys, threading
signal.signal(signal.SIGHUP, signal.SIG_DFL)
fit = pgest.fit(sys.argv[1], memory_limit="1KB", scratch=sys.argv[2], jobs=1)
assert os.listdir(sys.argv[2])
threading.Thread(target=threading.Event().wait).start()
signal.raise_signal(signal.SIGHUP)
"""
    assert python(code, project / "data.yaml", tmp_path).returncode == -signal.SIGHUP
    assert not os.listdir(tmp_path)


def test_after_sigkill_workers_end_and_the_next_run_sweeps(batch, project, tmp_path):
    found = batch.interrupt(batch.endless_bootstrap(project), tmp_path, signal.SIGKILL)
    assert (found.processes, found.errors) == ([], "")
    (dead,) = os.listdir(tmp_path)
    elsewhere = dead.replace(this_process().split("-")[0], "0" * 12)
    kept = {f"pgest-{this_process()}-abcdefgh", elsewhere, "pgest-results"}
    for name in kept:
        (tmp_path / name).mkdir()
    Scratch(str(tmp_path))
    assert set(os.listdir(tmp_path)) == kept


def test_other_handlers_stay_and_a_signal_waits_for_steps_and_for_clean_up():
    code = """
import faulthandler, os, signal
from signal import SIGHUP, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU, raise_signal
from pgest.runtime.cleanup import Duty, uninterrupted
def say(word): print(word, flush=True)
signal.signal(SIGHUP, signal.SIG_IGN)
signal.signal(SIGUSR1, lambda *_: say("own"))
faulthandler.register(SIGUSR2)
Duty(lambda: None).finish()
assert signal.getsignal(SIGTERM) is signal.SIG_DFL
Duty(lambda: (raise_signal(SIGXCPU), say("cleaned")))
if os.fork() == 0:
    raise_signal(SIGTERM)
os.wait()
for number in (SIGHUP, SIGUSR1, SIGUSR2):
    raise_signal(number)
with uninterrupted():
    raise_signal(SIGTERM)
    say("step")
say("too far")
"""
    run = python(code)
    assert (run.returncode, run.stdout.split()) == (-signal.SIGTERM, ["own", "step", "cleaned"])


def test_simultaneous_writers_lose_nothing(batch):
    _, *rows = batch.simultaneous_writers(pairs=2)
    assert [row[3:5] for row in rows] == [["0", "0"]] * 6


def pgest(*arguments, **streams):
    command = [sys.executable, "-m", "pgest", *map(str, arguments)]
    return subprocess.run(command, text=True, timeout=60, **{"stderr": subprocess.PIPE} | streams)


def test_a_reader_that_has_left_costs_neither_results_nor_warnings(project, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    idle = ["--set", "penalty=none", "--set", "lambda.n=5"]
    run = pgest("fit", project / "data.yaml", "--out", tmp_path, *idle, stdout=writer)
    os.close(writer)
    assert run.returncode == 0
    assert {line.split()[0] for line in run.stderr.splitlines()} == {"Warning:"}
    assert (tmp_path / "fit.json").exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="It needs a full device.")
def test_full_and_closed_streams():
    with open("/dev/full", "w") as full:
        for flag in ("--help", "schema"):
            run = pgest(flag, stdout=full)
            assert run.returncode == 2
            assert run.stderr.startswith("Error: Standard output cannot be written: No space")
        assert pgest("check", "absent.yaml", stderr=full).returncode == 2
    assert pgest("schema", preexec_fn=lambda: os.closerange(0, 3)).returncode == 0
