"""Run a page's blocks in order, and check what the page says that they print."""

import io
import math
import re
import runpy
import shlex
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import yaml

from pgest.cli.main import main

NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]\d+)?)")
TOLERANCE = 0.02  # a learner's last digits may differ between machines


class PageError(Exception):
    """The page says something that is not so."""


class Runner:
    """For one page, in a folder of its own, which must be the current one."""

    def __init__(self) -> None:
        self.printed = ""
        self._names: dict[str, object] = {}

    def run(self, info: str, text: str) -> bool:
        """Act on one fenced block, and say whether that printed anything new."""
        kind, _, more = info.partition(" ")
        if kind == "yaml" and more:
            _provide(Path(more), text)
        elif info == "text output":
            self._require_printed(text)
        if info not in ("sh", "python"):
            return False
        stream = io.StringIO()
        with redirect_stdout(stream), redirect_stderr(stream), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if kind == "python":
                exec(text, self._names)
            else:
                for line in text.splitlines():
                    _command(line, stream)
        self.printed = stream.getvalue()
        return bool(self.printed.strip())

    def _require_printed(self, excerpt: str) -> None:
        lines = self.printed.splitlines()
        for shown in filter(str.strip, excerpt.splitlines()):
            if not any(_begins_with(line, shown) for line in lines):
                raise PageError(f"It shows\n  {shown}\nbut the output is\n{self.printed}")


def _provide(path: Path, text: str) -> None:
    if path.parent.name != "examples":
        path.write_text(text)
    elif yaml.safe_load(path.read_text()) != yaml.safe_load(text):
        raise PageError(f"Its copy of {path} differs from the file.")


def _command(line: str, stream: io.StringIO) -> None:
    program, *words = shlex.split(line, comments=True)
    if program == "python":
        runpy.run_path(words[0], run_name="__main__")
        return
    if program != "pgest":
        raise PageError(f"'{line}' cannot be run here. Mark its block as bash.")
    try:
        main(words)
    except SystemExit as stop:
        if stop.code:
            raise PageError(f"'{line}' exits with {stop.code}:\n{stream.getvalue()}") from None


def _begins_with(line: str, shown: str) -> bool:
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (shown, line))
    if len(ours) > len(theirs) or not theirs[len(ours) - 1].startswith(ours[-1]):
        return False
    numbers = zip(ours[1::2], theirs[1::2], strict=False)
    return ours[:-1:2] == theirs[: len(ours) - 1 : 2] and all(
        math.isclose(float(a.replace(",", "")), float(b.replace(",", "")), rel_tol=TOLERANCE)
        for a, b in numbers
    )
