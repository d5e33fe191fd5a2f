"""Tables as Markdown and as LaTeX, in which every cell stays text."""

import re
from collections.abc import Sequence

from pgest.report.layout import TextTable
from pgest.text import visible

LATEX = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ a bracket or a star would be read as an argument
    "*": "{*}",
    "†": r"\dag{}",
}


def markdown(tables: Sequence[TextTable]) -> str:
    lines = []
    for table in tables:
        rule = [":--" if j in table.left else "--:" for j in range(len(table.header))]
        header, *rows = ([_markdown(cell) for cell in row] for row in (table.header, *table.rows))
        lines += [f"## {_markdown(table.title)}", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in (header, rule, *rows)), ""]
    return "\n".join(lines)


def latex(tables: Sequence[TextTable]) -> str:
    lines = [r"% Needs \usepackage{booktabs,longtable}"]
    for table in tables:
        columns = "".join("l" if j in table.left else "r" for j in range(len(table.header)))
        header, *rows = (
            " & ".join(map(_latex, row)) + r" \\" for row in (table.header, *table.rows)
        )
        lines += ["", rf"\begin{{longtable}}{{{columns}}}"]
        lines.append(rf"\caption{{{_latex(table.title)}}} \\")
        lines += [r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{longtable}"]
    return "\n".join([*lines, ""])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&#~!])", r"\\\1", visible(text).replace("\n", " "))


def _latex(text: str) -> str:
    return "".join(LATEX.get(mark, mark) for mark in visible(text).replace("\n", " "))
