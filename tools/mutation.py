"""Plant small faults with mutmut, and print the share that the tests marked `exact` catch.

The work is done on a copy in build/mutation. mutmut imports everything once and forks for each
mutant. It runs only the tests that reach the mutated function, quickest first, until one fails.
"""

import argparse
import json
import os
import random
import re
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE, STAGE = Path("src/pgest"), ROOT / "build" / "mutation"
SURVIVORS = ROOT / "build" / "mutation-survivors.json"

TARGETS = ("inference/*.py", "numerics/sandwich.py", "models/*/equation.py")
SETTINGS = {
    "source_paths": ["src"],
    "also_copy": ["examples"],
    "disable_mutation_types": ["string"],  # nearly all are the wording of messages
    "pytest_add_cli_args": ["-m", "exact", "-p", "no:cacheprovider", "--assert=plain"],
    "timeout_multiplier": 4.0,
    "track_dependencies": False,
    "use_git_change_detection": False,
}
ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
CAUGHT = ("killed", "timeout", "segfault")
PROPERTY = re.compile(
    r"^    @(property|cached_property)\n(    def (\w+)\(.*\n(?:(?:     .*)?\n)*)", re.M
)


def find_targets(patterns: list[str]) -> list[Path]:
    found = {pattern: sorted((ROOT / SOURCE).glob(pattern)) for pattern in patterns}
    if empty := [pattern for pattern, paths in found.items() if not paths]:
        sys.exit(f"Nothing in {SOURCE} matches {', '.join(empty)}.")
    return sorted({path.relative_to(ROOT) for paths in found.values() for path in paths})


def stage(targets: list[Path]) -> None:
    """Copy the project, with mutmut's settings, and work from there."""
    shutil.rmtree(STAGE, ignore_errors=True)
    for folder in ("src", "tests", "examples"):
        shutil.copytree(ROOT / folder, STAGE / folder, ignore=shutil.ignore_patterns("__pycache__"))
    os.chdir(STAGE)
    for path in targets:  # mutmut passes over a decorated method, so `x = property(x)` replaces it
        path.write_text(PROPERTY.sub(r"\2    \3 = \1(\3)\n\n", path.read_text("utf-8")), "utf-8")
    tests = sorted(Path("tests").rglob("test_*.py"))
    settings = SETTINGS | {
        "only_mutate": [str(path) for path in targets],
        "pytest_add_cli_args_test_selection": [
            str(path) for path in tests if "mark.exact" in path.read_text("utf-8")
        ],
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    project = (ROOT / "pyproject.toml").read_text("utf-8")
    Path("pyproject.toml").write_text("\n".join([project, "[tool.mutmut]", *lines]), "utf-8")


def verdicts(targets: list[Path]) -> dict[str, tuple[Path, str]]:
    """Each mutant's file and status, by its name."""
    from mutmut.stats import status_by_exit_code

    found = {}
    for path in targets:
        codes = json.loads(Path(f"mutants/{path}.meta").read_text())["exit_code_by_key"]
        found |= {name: (path, status_by_exit_code[code]) for name, code in codes.items()}
    return found


def generate(targets: list[Path], jobs: int) -> list[str]:
    """The mutants' names. mutmut has no command that only makes them."""
    from mutmut.__main__ import copy_src_dir, create_mutants

    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        copy_src_dir()
        create_mutants(jobs)
    return sorted(verdicts(targets))


def judge(names: list[str], jobs: int) -> None:
    log = STAGE / "mutmut.log"
    print(f"Judging {len(names):,} mutants. Progress is in {log.relative_to(ROOT)}.", flush=True)
    command = [sys.executable, "-m", "mutmut", "run", "--max-children", str(jobs), *names]
    with log.open("w") as out:
        done = subprocess.run(command, stdout=out, stderr=out, env=os.environ | ENVIRONMENT)
    if done.returncode:
        sys.exit(f"mutmut failed. Do the `exact` tests pass? See {log}.")


def report(judged: dict[str, tuple[Path, str]]) -> None:
    from mutmut.mutation.diff_apply import get_diff_for_mutant

    survivors = [name for name, (_, status) in judged.items() if status not in CAUGHT]
    SURVIVORS.write_text(json.dumps(survivors))
    for name in survivors:
        path, status = judged[name]
        print(f"\n{name}: {status}")
        for line in get_diff_for_mutant(name, path=path).splitlines()[2:]:
            if line.startswith(("+", "-")):
                print(f"  {line[0]} {line[1:].strip()}")
    rows: dict[str, list[bool]] = {}
    for path, status in judged.values():
        rows.setdefault(str(path.relative_to(SOURCE)), []).append(status in CAUGHT)
    rows["all"] = [caught for row in rows.values() for caught in row]
    print(f"\n{'file':32}{'mutants':>8}{'caught':>8}{'score':>8}")
    for label, row in rows.items():
        print(f"{label:32}{len(row):8}{sum(row):8}{sum(row) / len(row):8.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", default=TARGETS, help=f"patterns under {SOURCE}")
    parser.add_argument("--sample", type=int, help="judge so many mutants, chosen at random")
    parser.add_argument("--seed", type=int, default=1, help="a larger sample holds a smaller one")
    parser.add_argument("--again", action="store_true", help="only the last run's survivors")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    started, targets = time.monotonic(), find_targets(options.targets)
    stage(targets)
    every = generate(targets, options.jobs)
    names = random.Random(options.seed).sample(every, len(every))
    if options.again:
        last = set(json.loads(SURVIVORS.read_text())) if SURVIVORS.exists() else set()
        names = [name for name in names if name in last]
    if not (names := sorted(names[: options.sample])):
        sys.exit("There is no mutant to judge.")
    judge(names, options.jobs)
    found = verdicts(targets)
    if unjudged := sum(found[name][1] == "not checked" for name in names):
        sys.exit(f"mutmut stopped with {unjudged:,} mutants left.")
    report({name: found[name] for name in names})
    print(f"\n{len(names):,} of {len(every):,} mutants, in {time.monotonic() - started:.0f} s.")


if __name__ == "__main__":
    main()
