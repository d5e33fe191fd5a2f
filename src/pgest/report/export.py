"""Tables as Markdown and as LaTeX, in which every cell stays text."""

import re
from collections.abc import Sequence

from pgest.report.latex_text import DEFINITION, latex_text
from pgest.report.layout import TextTable
from pgest.text import visible


def markdown(tables: Sequence[TextTable]) -> str:
    lines = []
    for table in tables:
        rule = [":--" if j in table.left else "--:" for j in range(len(table.header))]
        header, *rows = ([_markdown(cell) for cell in row] for row in (table.header, *table.rows))
        lines += [f"## {_markdown(table.title)}", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in (header, rule, *rows)), ""]
    return "\n".join(lines)


def latex(tables: Sequence[TextTable]) -> str:
    lines = [r"% Needs \usepackage{booktabs,longtable}", DEFINITION]
    for table in tables:
        columns = "".join("l" if j in table.left else "r" for j in range(len(table.header)))
        header, *rows = (
            " & ".join(map(latex_text, row)) + r" \\" for row in (table.header, *table.rows)
        )
        lines += ["", rf"\begin{{longtable}}{{{columns}}}"]
        lines.append(rf"\caption{{{latex_text(table.title)}}} \\")
        lines += [
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{longtable}",
            DEFINITION,
        ]
    return "\n".join([*lines, ""])


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&#~!])", r"\\\1", visible(text).replace("\n", " "))
