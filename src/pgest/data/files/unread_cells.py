"""The cells of an .xlsx sheet that its reader gives as empty, though they are not."""

import io
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

FORMULA = "=(no stored value)"


def unread_cells(path: Path, sheet: str) -> dict[tuple[int, int], str]:
    """By row and column, from 0: an error such as #REF!, or FORMULA."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as book:
        if "xl/workbook.xml" not in book.namelist():
            return {}
        content = book.read(_part_of(book, sheet))
    if not re.search(rb"""t=["']e["']|<(\w+:)?f[ >/]""", content):
        return {}
    found = {}
    for _, cell in ElementTree.iterparse(io.BytesIO(content)):
        if not cell.tag.endswith("}c") or not (place := cell.get("r")):
            continue
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            found[_position(place)] = value or "#VALUE!"
        elif cell.find("{*}f") is not None and not value and cell.get("t") != "str":
            found[_position(place)] = FORMULA
        cell.clear()
    return found


def _part_of(book: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    own = next(one for one in sheets if one.get("name") == sheet)
    key = next(value for name, value in own.items() if name.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _position(place: str) -> tuple[int, int]:
    letters, column = place.rstrip("0123456789"), 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(place[len(letters) :]) - 1, column - 1
