"""Where the table is amid its titles, header, row of units and footers."""

from collections import Counter
from dataclasses import dataclass

from app.documents.faults import InputError
from app.documents.text import quoted, refusal
from app.formats.series import headers
from app.formats.series.numbers import is_missing, reading
from app.formats.series.stamps import is_dated, is_time_of_day, resembles_stamp
from app.formats.series.table import HEAD_ROWS, Row, Table, check_size, raise_any

_SUMMARIES = {"total", "sum", "subtotal", "summe", "gesamt", "totaal", "totale", "average", "mean"}


@dataclass
class Layout:
    titles: list[str]
    """The lines above the header."""
    header: Row
    """One cell for each column, with the unit from a row of units in brackets."""
    rows: list[Row]
    """The rows that have a stamp."""

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def label(self, column: int) -> str:
        """How a message refers to a column."""
        title = self.header.cell(column)
        return f"column {quoted(title) if title else column + 1}"

    def column_named(self, name: str, parameter: str) -> int:
        for k, title in enumerate(self.header.cells):
            known = (title, headers.heading(title).name, f"column {k + 1}")
            if name.strip().lower() in (text.lower() for text in known):
                return k
        found = ", ".join(quoted(title) for title in self.header.cells[:30] if title)
        raise self.header.refusal(
            f"no header is {quoted(name)} (`{parameter}`). There are {found}."
        )


def stamp_column(rows: list[Row]) -> tuple[int, int] | None:
    """Return the column of dates and the first row with both a date and a value, if any."""
    valued, dated = [], []
    for k, row in enumerate(rows[:HEAD_ROWS]):
        column = next((c for c, cell in enumerate(row.cells) if is_dated(cell)), None)
        if column is not None and not row.cells[0].startswith("#"):
            dated.append((column, k))
            if any(map(reading, row.cells)):
                valued.append((column, k))
    found = valued or dated
    if not found:
        return None
    column = Counter(column for column, _ in reversed(found)).most_common(1)[0][0]
    return next(place for place in found if place[0] == column)


def find_layout(table: Table, warnings: list[str]) -> Layout:
    rows = table.rows
    place = stamp_column(rows)
    if place is None:
        raise _no_stamps(rows)
    column, first = place
    while first and _belongs_to_values(rows, first - 1, column):
        first -= 1
    titles, header = _header(rows[:first], rows[first], column)
    stamped = _stamped_rows(rows[first:], header, column, warnings)
    if any(header.cells):
        _check_widths(header, stamped, table.separator)
    width = max(len(row.cells) for row in (header, *stamped))
    check_size(width * len(stamped))
    header = header._replace(cells=[" ".join(header.cell(k).split()) for k in range(width)])
    return Layout([" ".join(row.cells) for row in titles], header, stamped)


def _no_stamps(rows: list[Row]) -> InputError:
    if not rows:
        return refusal("The file is empty. Send a table with a column of stamps and one of values.")
    advice = (
        "Each row needs a date and a time, such as 2026-07-15 12:00, and a value. If the columns "
        "were not told apart, pass `separator`; if the stamps are numbers, `time_column`."
    )
    row = next((row for row in rows[:HEAD_ROWS] if any(c[:1].isdigit() for c in row.cells)), None)
    if row is None:
        return refusal(f"The file has no rows of values. {advice}")
    return row.refusal(f"no cell is a date: it reads {quoted(' | '.join(row.cells))}. {advice}")


def _belongs_to_values(rows: list[Row], k: int, column: int) -> bool:
    """Whether the row above the first good one has a gap or a bad stamp, and is no header."""
    cell = rows[k].cell(column)
    others = [other for c, other in enumerate(rows[k].cells) if c != column and other]
    if is_dated(cell) or resembles_stamp(cell):
        return k > 0 or any(map(reading, others)) or len(rows[k].cells) > 1
    if headers.is_time(cell) or not others or not all(map(reading, others)):
        return False
    # Whole numbers may be ids, unless the row above already names the columns.
    above = k > 0 and sum(map(bool, rows[k - 1].cells)) > len(others)
    return above or not all(map(str.isdigit, others))


def _header(above: list[Row], first: Row, column: int) -> tuple[list[Row], Row]:
    """Split the rows above the values into titles and one header."""

    def beside_stamps(row: Row) -> list[str]:
        return [cell for k, cell in enumerate(row.cells) if k != column and cell]

    def holds_units(row: Row) -> bool:
        over_values = [row.cell(k) for k, cell in enumerate(first.cells) if reading(cell)]
        named = [cell for cell in over_values if not is_missing(cell)]
        return bool(named) and 2 * sum(bool(headers.unit_named(c)) for c in named) > len(named)

    # Notes and rules may stand between the header and the values.
    wide = [k for k, row in enumerate(above) if any(c.strip("-=: ") for c in beside_stamps(row))]
    wide = [k for k in wide if not above[k].cells[0].startswith("#")] or wide
    if not wide:
        return above, Row(first.number, [], first.axis)
    used = wide[-1:]
    header = above[wide[-1]]
    if len(wide) > 1:
        upper = above[wide[-2]]
        if holds_units(header) and len(beside_stamps(upper)) >= len(beside_stamps(header)) - 1:
            header, used = _with_units(upper, header), wide[-2:]
        elif holds_units(upper) and len(beside_stamps(upper)) > 1:
            header, used = _with_units(header, upper), wide[-2:]
    return [row for k, row in enumerate(above) if k not in used], header


def _with_units(names: Row, units: Row) -> Row:
    cells = []
    for k in range(max(len(names.cells), len(units.cells))):
        unit = units.cell(k).strip("[]() ")
        tells = headers.unit_named(unit) or headers.zone_in(unit) or headers.date_order_in(unit)
        tells = tells or headers.edge_in(unit)
        stated = headers.heading(names.cell(k))
        if stated.unit == headers.unit_named(unit) and stated.unit and not stated.doubtful:
            tells = None
        elif stated.unit in headers.KILO and not stated.doubtful and headers.unit_named(unit):
            raise units.refusal(
                f"{quoted(unit)} contradicts the unit in the header {quoted(names.cell(k))}. "
                "Remove one of the two."
            )
        cells.append(f"{names.cell(k)} [{unit}]".strip() if tells else names.cell(k))
    return names._replace(cells=cells)


def _stamped_rows(rows: list[Row], header: Row, column: int, warnings: list[str]) -> list[Row]:
    """Return the rows of values. Notes and totals are left out, and a warning says so."""
    timed = [k for k, cell in enumerate(rows[0].cells) if is_time_of_day(cell)]

    def has_stamp(row: Row) -> bool:
        cell = row.cell(column)
        if not cell:
            # The date may be written once a day, as in merged cells.
            return any(is_time_of_day(row.cell(k)) for k in timed)
        return resembles_stamp(cell) or is_dated(cell) or is_time_of_day(cell)

    marks = [has_stamp(row) and not row.cells[0].startswith("#") for row in rows]
    last = max(k for k, mark in enumerate(marks) if mark)
    kept, notes = [], []
    for k, row in enumerate(rows):
        if marks[k] or (k < last and not _is_note(row, header)):
            kept.append(row)
        elif row.cells != header.cells:
            notes.append(row)
    if notes:
        listed = ", ".join(
            f"{row} ({quoted(' '.join(row.cells).strip(), 30)})" for row in notes[:5]
        )
        more = f" and {len(notes) - 5} more" if len(notes) > 5 else ""
        warnings.append(f"Left out, having no stamp: {listed}{more}.")
    return kept


def _is_note(row: Row, header: Row) -> bool:
    lead = next(cell for cell in row.cells if cell)
    return (
        row.cells == header.cells
        or lead.startswith("#")
        or not _SUMMARIES.isdisjoint(headers.words(lead))
        or sum(map(bool, row.cells)) == 1 > bool(reading(lead))
    )


def _check_widths(header: Row, rows: list[Row], separator: str | None) -> None:
    if separator is None:
        return
    width = len(header.cells)
    advice = "Name every column."
    if separator == ",":
        advice = "A number with a decimal comma needs quotes, or semicolons between the columns."
    raise_any(
        row.fault(f"there are {len(row.cells)} cells under a header of {width}. {advice}")
        for row in rows
        if any(row.cells[width:])
    )
