"""A file's cells as text, and the faults that are found in them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from app.documents.faults import Fault, InputError, pointer
from app.documents.text import refusal

MOST_CELLS = 5_000_000
# Titles, header and the first values are looked for in this many rows.
HEAD_ROWS = 300
_MOST_FAULTS = 50


class StoredNumber(str):
    """A number that a workbook stores as one, so that its decimal mark is not in doubt."""


class Row(NamedTuple):
    number: int
    """As a spreadsheet counts, from 1."""
    cells: list[str]
    axis: str = "row"
    """`column` where the file has time running from left to right."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return f"{self.axis} {self.number}"

    def fault(self, detail: str) -> Fault:
        return Fault(pointer=pointer(f"{self.axis}s", self.number), detail=f"In {self}, {detail}")

    def refusal(self, detail: str) -> InputError:
        return InputError([self.fault(detail)])


@dataclass
class Table:
    """The rows that are not empty."""

    rows: list[Row]
    separator: str | None = None
    warnings: list[str] = field(default_factory=list)


def tidy(cell: str) -> str:
    """Strip padding, and the marks with which spreadsheets keep a cell as text."""
    cell = cell.strip()
    if not cell.isascii():
        cell = cell.strip("\ufeff\u200b\u200e\u200f").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    if cell.startswith("'") and cell[1:2].isdigit():
        return cell.strip("'")
    return cell


def check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise refusal(
            f"The table has more than {MOST_CELLS:,} cells. Send a shorter period or fewer columns."
        )


def raise_any(faults: Iterable[Fault]) -> None:
    """Raise the faults, if there are any. A fault on every row of a year is cut short."""
    found: list[Fault] = []
    for fault in faults:
        if len(found) == _MOST_FAULTS:
            found.append(Fault(pointer="#", detail="More faults follow; these are the first."))
            break
        found.append(fault)
    if found:
        raise InputError(found)
