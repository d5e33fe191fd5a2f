"""Tables as Markdown and as LaTeX, in which every cell stays text."""

import re
import textwrap
from collections.abc import Sequence

from pgest.report.latex_text import DEFINITION, latex_text
from pgest.report.layout import GAP, NO_BREAK, TextTable, pieces
from pgest.text import visible

LINE = 82  # the characters of \footnotesize that fit across LaTeX's narrowest usual page
NARROWEST, HEADER = 10, 14  # a column of words; a header over numbers, before it is wrapped


def markdown(tables: Sequence[TextTable]) -> str:
    lines = []
    for table in tables:
        rule = [":--" if j in table.left else "--:" for j in range(len(table.header))]
        header, *rows = ([_markdown(cell) for cell in row] for row in (table.header, *table.rows))
        lines += [f"## {_markdown(table.title)}", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in (header, rule, *rows)), ""]
        if table.note:
            lines += [f"Note: {_markdown(table.note)}", ""]
    return "\n".join(lines)


def latex(tables: Sequence[TextTable]) -> str:
    """A table that is too wide for the page is wrapped, and if need be continued in another."""
    lines = [r"% Needs \usepackage{booktabs,longtable}"]
    for table in tables:
        parts = list(pieces(_narrowed(table), LINE))
        for count, part in enumerate(parts, 1):
            title = table.title if count == 1 else f"{table.title}, continued"
            lines += _longtable(part._replace(title=title, note=table.note * (count == len(parts))))
    return "\n".join([*lines, ""])


def _narrowed(table: TextTable) -> TextTable:
    """With its headers on several lines, and its intervals too if it would not otherwise fit."""
    names = (visible(name).replace("= ", f"={NO_BREAK}") for name in table.header)
    table = table._replace(header=["\n".join(textwrap.wrap(name, HEADER)) for name in names])
    if len(list(pieces(table, LINE))) == 1:
        return table
    rows = [
        [cell if j in table.left else cell.replace(" to ", " to\n") for j, cell in enumerate(row)]
        for row in table.rows
    ]
    return table._replace(rows=rows)


def _longtable(table: TextTable) -> list[str]:
    widths = _widths(table)
    columns = "".join("l" if j in table.left else "r" for j in range(len(widths)))
    header = [_stacked(name, side, "b") for name, side in zip(table.header, columns, strict=True)]
    rows = [list(map(_cell, row, columns, widths)) for row in table.rows]
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    note = [rf"\noindent {latex_text(table.note)}\par"] if table.note else []
    return [
        "",
        DEFINITION,
        r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}\setlength{\LTpost}{4pt}",
        r"\setlength{\LTcapwidth}{\linewidth}",
        rf"\begin{{longtable}}{{{columns}}}",
        rf"\caption{{{latex_text(table.title)}}} \\*",
        *(r"\toprule", head, r"\midrule", r"\endfirsthead"),
        *(r"\toprule", head, r"\midrule", r"\endhead"),
        *body,
        r"\bottomrule",
        r"\end{longtable}",
        *note,
        r"\endgroup\bigskip",
    ]


def _widths(table: TextTable) -> list[int]:
    """In characters. The columns of words share what the numbers leave, the narrowest first."""
    columns = zip(table.header, *table.rows, strict=True)
    widths = [max(_size(line) for cell in own for line in cell.split("\n")) for own in columns]
    room = LINE - sum(GAP + width * (j not in table.left) for j, width in enumerate(widths))
    for done, j in enumerate(sorted(table.left, key=widths.__getitem__)):
        widths[j] = min(widths[j], max(room // (len(table.left) - done), NARROWEST))
        room -= widths[j]
    return widths


def _size(text: str) -> int:
    """In digits' widths. Capitals are wider, and so is the code that stands for a character."""
    return len(text) + sum(map(str.isupper, text)) // 2 + 9 * latex_text(text).count("pgestchar")


def _cell(text: str, side: str, width: int) -> str:
    if side == "r":
        return _stacked(re.sub(r"(?<!\w)-(?=\d)", "−", text), side, "t")
    if _size(text) <= width:
        return latex_text(text)
    words = (textwrap.wrap(word, width, break_on_hyphens=False) for word in text.split())
    said = " ".join(r"\allowbreak{}".join(map(latex_text, word)) for word in words)
    said = said.replace(r" \dag", r"~\dag")
    return rf"\parbox[t]{{{width / 2:g}em}}{{\raggedright {said}\strut}}"


def _stacked(name: str, side: str, level: str) -> str:
    """`level` is the line that stays level with its neighbours: the top or the bottom."""
    if "\n" not in name:
        return latex_text(name)
    lines = r" \\ ".join(map(latex_text, name.split("\n")))
    return rf"\begin{{tabular}}[{level}]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&#~!])", r"\\\1", visible(text).replace("\n", " "))
