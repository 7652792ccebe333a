"""Numbers with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from app.documents.text import quoted
from app.formats.series import headers
from app.formats.series.options import DecimalMark
from app.formats.series.table import Row, StoredNumber

_MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "n/e", "n/a", "na", "n.a.", "nan", "<na>"}
_MISSING |= {"null", "none", "nil", "missing", "#n/a", "#nv", "#n/b", "k.a.", "n.v.", "n/d", "\\n"}


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )


_POINT, _COMMA = _grammar(".", ","), _grammar(",", ".")
_THREE_DIGITS = re.compile(r"[.,]\d{3}(?!\d)")
# Most cells of a large file: a decimal point that cannot be a thousands mark.
_PLAIN = re.compile(r"-?(?:0\.\d+|\d+\.(?:\d\d?|\d{4,}))(?:e[+-]?\d\d?)?", re.ASCII)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\d ]{1,10})")
_SIGNS = str.maketrans("−–", "--")


class Reading(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma, where it has one."""

    point: float | None
    comma: float | None
    unit: str | None = None

    def value(self, mark: DecimalMark | None) -> float | None:
        if mark is None:
            return self.comma if self.point is None else self.point
        return self.point if mark == "point" else self.comma


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def reading(cell: str) -> Reading | None:
    """Return what a cell may mean, or None if it is not a number."""
    if len(cell) > 60:
        return None
    if isinstance(cell, StoredNumber):
        number, _, unit = cell.partition(" ")
        return Reading(float(number), float(number), unit or None)
    if _PLAIN.fullmatch(cell):
        return Reading(float(cell), None)
    text = cell if cell.isascii() else _narrow(cell)
    if found := _bare(text):
        return found
    if text.startswith("(") and text.endswith(")"):
        return _bare("-" + text[1:-1])
    if text.endswith("-"):
        return _bare("-" + text[:-1])
    if (parts := _WITH_UNIT.fullmatch(text)) and (found := _bare(parts[1])):
        named = headers.unit_named(parts[2])
        return found._replace(unit=named) if named else None
    return None


def _narrow(cell: str) -> str:
    """Return full-width digits and typographic spaces as plain ones. A power stays a power."""
    signs = (
        s if unicodedata.category(s) == "No" else unicodedata.normalize("NFKC", s) for s in cell
    )
    return "".join(signs).translate(_SIGNS)


_AS_POINT = str.maketrans("", "", ", '’")
_AS_COMMA = str.maketrans(",", ".", ". '’")


def _bare(text: str) -> Reading | None:
    point = float(text.translate(_AS_POINT)) if _POINT.fullmatch(text) else None
    comma = float(text.translate(_AS_COMMA)) if _COMMA.fullmatch(text) else None
    return None if point is None and comma is None else Reading(point, comma)


def decimal_mark(rows: list[Row], columns: list[int], separator: str | None) -> DecimalMark | None:
    """Return the mark that settles numbers such as 1,234; None if every cell settles itself."""

    def typed() -> Iterator[tuple[Row, str]]:
        cells = ((row, row.cell(column)) for row in rows for column in columns)
        return ((row, cell) for row, cell in cells if not isinstance(cell, StoredNumber))

    suspects = [(row, cell) for row, cell in typed() if _THREE_DIGITS.search(cell)]
    open_cases = [
        (row, cell, found)
        for row, cell in suspects
        if (found := reading(cell)) and None not in found[:2] and found.point != found.comma
    ]
    if not open_cases:
        return None
    readings = [found for cell in {cell for _, cell in typed()} if (found := reading(cell))]
    points, commas = any(r.comma is None for r in readings), any(r.point is None for r in readings)
    if points != commas:
        return "point" if points else "comma"
    row, cell, found = min(open_cases, key=lambda case: ("," not in case[1], case[0].number))
    # Where commas separate the columns and no number holds one, the point is the decimal mark.
    if not points and separator == "," and "," not in cell:
        return "point"
    raise row.refusal(
        f"{quoted(cell)} is {found.point:g} with a decimal point and {found.comma:g} with a "
        "decimal comma, and the other numbers do not say which. Pass `decimal=point` or "
        "`decimal=comma`."
    )
