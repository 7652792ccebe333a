"""Unusual layouts, brought to the usual one: a row for each stamp, and the stamp as text."""

from datetime import datetime, timedelta

from app.formats.series import headers
from app.formats.series.numbers import reading
from app.formats.series.stamps import is_dated, is_time_of_day
from app.formats.series.table import HEAD_ROWS, Row, check_size

_PARTS = {
    "year": {"year", "jahr", "jaar", "annee", "ano", "anno"},
    "month": {"month", "monat", "maand", "mois", "mes", "mese"},
    "day": {"day", "tag", "dag", "jour", "dia", "giorno"},
    "hour": {"hour", "hr", "he", "hour ending", "hour beginning", "stunde", "uur", "heure", "hora"},
    "minute": {"minute", "min", "minuut", "minuto"},
}


def reshaped(rows: list[Row], time_column: str | None) -> list[Row]:
    """Return the rows with time running down and the stamps spelt out."""
    for k, row in enumerate(rows[: min(HEAD_ROWS, len(rows) - 1)]):
        filled = [cell for cell in row.cells if cell]
        below = rows[k + 1 :]
        if len(filled) > 2 and all(map(is_dated, filled[1:])) and _holds_numbers(below[0]):
            if all(map(_has_no_stamps, below[:20])):
                return rows[:k] + _transposed(rows[k:])
        elif sum(map(is_time_of_day, filled)) > 3 and not any(map(is_dated, filled)):
            return rows[:k] + _one_row_an_interval(row, below)
        elif _has_no_stamps(row):
            below = _with_joined_parts(row, _with_spelt_numbers(row, below, time_column))
            rows = rows[: k + 1] + below
        elif _holds_numbers(row):
            break
    return rows


def _holds_numbers(row: Row) -> bool:
    numbers = sum(reading(cell) is not None for cell in row.cells)
    return numbers > 0 and 2 * numbers >= sum(map(bool, row.cells)) - 1


def _has_no_stamps(row: Row) -> bool:
    return not any(map(is_dated, row.cells))


def _transposed(rows: list[Row]) -> list[Row]:
    width = max(len(row.cells) for row in rows)
    check_size(width * len(rows))
    columns = (Row(k + 1, [row.cell(k) for row in rows], "column") for k in range(width))
    return [column for column in columns if any(column.cells)]


def _one_row_an_interval(header: Row, days: list[Row]) -> list[Row]:
    """Unfold a table that has a row for each day and a column for each time of day."""
    times = [k for k, cell in enumerate(header.cells) if is_time_of_day(cell)]
    check_size(len(times) * len(days) * (times[0] + 2))
    rows = [header._replace(cells=[*header.cells[: times[0]], "time", "value"])]
    for day in days:
        lead = [day.cell(k) for k in range(times[0])]
        if any(map(is_dated, lead)):
            rows += [day._replace(cells=[*lead, header.cells[k], day.cell(k)]) for k in times]
        else:
            rows.append(
                day._replace(cells=[*lead, "", next(filter(None, day.cells[times[0] :]), "")])
            )
    return rows


def _with_spelt_numbers(header: Row, rows: list[Row], time_column: str | None) -> list[Row]:
    """Spell out stamps that are numbers, which only a header can tell from values."""
    spelt_out = not all(map(_has_no_stamps, rows[:2]))
    for k, title in enumerate(header.cells):
        asked = time_column is not None and title.lower() == time_column.lower()
        timed = asked or (headers.is_time(title) and not (spelt_out or headers.heading(title).unit))
        if timed and any(_spelt(row.cell(k)) for row in rows[:2]):
            rows = [_with_spelt(row, k) for row in rows]
    return rows


def _spelt(cell: str) -> str | None:
    """Read 202607151200, Unix time in seconds or milliseconds, or Excel's count of days."""
    if cell.isascii() and cell.isdigit() and cell[:2] == "20" and len(cell) in (8, 10, 12, 14):
        full = cell.ljust(14, "0")
        return f"{full[:4]}-{full[4:6]}-{full[6:8]} {full[8:10]}:{full[10:12]}:{full[12:]}"
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    if 30_000 < number < 80_000:
        return str(datetime(1899, 12, 30) + timedelta(minutes=round(number * 1440)))
    for per_second in (1, 1e3, 1e6, 1e9):
        if 5e8 < number / per_second < 4e9:
            return f"{datetime(1970, 1, 1) + timedelta(seconds=round(number / per_second))}Z"
    return None


def _with_joined_parts(header: Row, rows: list[Row]) -> list[Row]:
    """Join columns of years, months and days into a date, and of hours and minutes into a time."""
    if len(header.cells) < 3:
        return rows
    at = {
        part: k
        for k, title in enumerate(header.cells)
        for part, names in _PARTS.items()
        if headers.plain(title) in names and any(row.cell(k).isdigit() for row in rows[:2])
    }
    joins = []
    if {"year", "month", "day"} <= at.keys():
        joins.append(([at["year"], at["month"], at["day"]], "{}-{}-{}"))
    if "hour" in at:
        minute = [at["minute"]] if "minute" in at else []
        joins.append(([at["hour"], *minute], "{}:{:0>2}" if minute else "{}:00"))
    for columns, form in joins:
        rows = [_joined(row, columns, form) for row in rows]
        for k in columns[1:]:
            header.cells[k] = ""
    return rows


def _joined(row: Row, columns: list[int], form: str) -> Row:
    parts = [row.cell(k) for k in columns]
    if not all(map(str.isdigit, parts)):
        return row
    cells = ["" if k in columns else cell for k, cell in enumerate(row.cells)]
    cells[columns[0]] = form.format(*parts)
    return row._replace(cells=cells)


def _with_spelt(row: Row, column: int) -> Row:
    text = _spelt(row.cell(column))
    cells = [*row.cells[:column], text or "", *row.cells[column + 1 :]]
    return row._replace(cells=cells) if text else row
