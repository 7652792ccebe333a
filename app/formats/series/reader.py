"""A forecast file's bytes to a series in kW."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

from app.documents.document import LARGEST_NUMBER
from app.documents.faults import Fault
from app.documents.text import quoted, refusal
from app.forecast.series import Series
from app.formats.series import headers
from app.formats.series.code_page import text_of
from app.formats.series.columns import Columns, ValueColumn, read_columns
from app.formats.series.delimited import split_text
from app.formats.series.gaps import Grid, Track, filled
from app.formats.series.layout import Layout, find_layout, stamp_column
from app.formats.series.numbers import decimal_mark, is_missing, reading
from app.formats.series.options import DecimalMark, SeriesOptions
from app.formats.series.reshape import reshaped
from app.formats.series.table import MOST_CELLS, Row, Table, raise_any
from app.formats.series.timeline import interval_length, stamp_edge
from app.formats.series.times import Clock, read_times
from app.formats.series.workbook import read_sheets
from app.formats.series.zones import file_zone, moments, to_utc

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "gzip-compressed",
    b"PAR1": "Parquet",
    b"<": "HTML or XML",
    b"{": "JSON",
    b"[{": "JSON",
}
_LONGEST_NAME = 500

Placed = list[tuple[Clock, datetime]]


def read_series(data: bytes, options: SeriesOptions) -> tuple[Series, list[str]]:
    """Read CSV, TSV or xlsx. Raises InputError for what is wrong in it, or open to doubt."""
    table = _table(data, options)
    warnings = table.warnings
    layout = find_layout(table, warnings)
    times = read_times(layout, options, warnings)
    columns = read_columns(layout, times, options, warnings)
    zone = file_zone(times, layout.titles, options.timezone, warnings)
    ends = stamp_edge(times, options.stamps, warnings) == "end"

    clocks = _without_skipped_hour(times.clocks, columns, zone, warnings)
    placed = {
        name: list(zip(group, to_utc(group, zone, ends, warnings), strict=True))
        for name, group in _by_name(clocks, columns, layout).items()
    }
    everything = [pair for pairs in placed.values() for pair in pairs]
    step = interval_length(everything, zone, options.interval_minutes)
    grid = _grid(everything, step, zone, len(placed) * len(columns.values))

    indices = [value.index for value in columns.values]
    mark = options.decimal or decimal_mark(layout.rows, indices, table.separator)
    values = _Values(layout, columns, mark, options.unit, step)
    tracks = [
        track for name in placed for track in _tracks(name, placed[name], grid, values, warnings)
    ]
    raise_any([*values.faults, *_name_faults(tracks)])
    series = Series(
        start=(grid.first - step if ends else grid.first).replace(tzinfo=UTC),
        interval_minutes=step // timedelta(minutes=1),
        intervals=grid.size,
        columns=filled(tracks, grid, options.gaps, warnings),
    )
    return series, list(dict.fromkeys(warnings))


def _table(data: bytes, options: SeriesOptions) -> Table:
    if data.startswith(b"PK\x03\x04"):
        return _sheet(data, options)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise refusal(f"The file is {kind}. Send CSV, TSV or xlsx.")
    if data.startswith(b"--") and b"Content-Disposition: form-data" in data[:500]:
        raise refusal("The body is a form. Send the file's own bytes: curl --data-binary @FILE.")
    text, warnings = text_of(data, options.encoding)
    table = split_text(text, options.separator)
    return Table(reshaped(table.rows, options.time_column), table.separator, warnings)


def _sheet(data: bytes, options: SeriesOptions) -> Table:
    tables = {}
    for name, table in read_sheets(data, options.sheet).items():
        if table.rows and all(not any(row.cells[1:]) for row in table.rows):
            # A CSV file that was opened with the wrong separator sits in the first column.
            lines = {row.number: row.cells[0] for row in table.rows}
            text = "\n".join(lines.get(k, "") for k in range(1, max(lines) + 1))
            table = split_text(text, options.separator)
        tables[name] = replace(table, rows=reshaped(table.rows, options.time_column))
    dated = [name for name, table in tables.items() if stamp_column(table.rows)]
    valued = [n for n in dated if any(any(map(reading, row.cells)) for row in tables[n].rows[-50:])]
    if len(valued) > 1:
        raise refusal(f"The sheets {', '.join(map(quoted, valued))} all hold series. Pass `sheet`.")
    return next((tables[name] for name in (*valued, *dated, *tables)), Table([]))


def _without_skipped_hour(
    clocks: list[Clock], columns: Columns, zone: tzinfo | None, warnings: list[str]
) -> list[Clock]:
    """Drop the empty rows with which some portals pad the day of 23 hours."""

    def is_padding(clock: Clock) -> bool:
        empty = all(is_missing(clock.row.cell(value.index)) for value in columns.values)
        return bool(empty and zone and not clock.offset and not moments(clock.wall, zone))

    kept = [clock for clock in clocks if not is_padding(clock)]
    if kept and len(kept) < len(clocks):
        warnings.append(
            f"Left out: {len(clocks) - len(kept)} empty rows in the hour that is skipped."
        )
    return kept or clocks


def _by_name(clocks: list[Clock], columns: Columns, layout: Layout) -> dict[str, list[Clock]]:
    if columns.names is None:
        return {"": clocks}
    groups: dict[str, list[Clock]] = {}
    for clock in clocks:
        groups.setdefault(str(clock.row.cell(columns.names)), []).append(clock)
    label = layout.label(columns.names)
    raise_any(
        clock.row.fault(f"{label} is empty. Name the series.") for clock in groups.get("", [])
    )
    return groups


def _grid(placed: Placed, step: timedelta, zone: tzinfo | None, width: int) -> Grid:
    (early, first), (late, last) = (pick(placed, key=lambda pair: pair[1]) for pick in (min, max))
    size = (last - first) // step + 1
    if size * width > MOST_CELLS:
        raise late.row.refusal(
            f"{quoted(late.text)} lies {size:,} intervals after {quoted(early.text)} in "
            f"{early.row}: over {MOST_CELLS:,} values. Check the dates, or split the file."
        )
    return Grid(first, step, size, zone)


class _Values:
    """Turns cells into mean kW, and keeps the faults of those that are no power."""

    def __init__(
        self,
        layout: Layout,
        columns: Columns,
        mark: DecimalMark | None,
        unit: str | None,
        step: timedelta,
    ) -> None:
        self.columns = columns
        self.faults: list[Fault] = []
        self._layout, self._mark, self._unit = layout, mark, unit or "kW"
        per_hour = timedelta(hours=1) / step
        self._factors = {
            u: k * (per_hour if u.endswith("h") else 1) for u, k in headers.KILO.items()
        }

    def kw(self, row: Row, column: ValueColumn) -> float | None:
        cell, unit = row.cell(column.index), column.unit or self._unit
        if self.columns.units is not None:
            unit = headers.unit_named(row.cell(self.columns.units)) or unit
        if is_missing(cell):
            return None
        found = reading(cell)
        number = found.value(self._mark) if found else None
        if found is None or number is None:
            mark = f" with a decimal {self._mark} (`decimal`)" if found else ""
            return self._refuse(row, column, f"which is not a number{mark}")
        if (unit := found.unit or unit) not in self._factors:
            return self._refuse(
                row, column, f"in {quoted(unit)}, which is no active power or energy"
            )
        # Fifteen digits undo the binary error of a change of unit: 3400 W is 3.4 kW.
        factor = self._factors[unit]
        value = number if factor == 1 else float(f"{number * factor:.15g}")
        if abs(value) > LARGEST_NUMBER:
            return self._refuse(row, column, "which is too large for a power")
        return value

    def _refuse(self, row: Row, column: ValueColumn, why: str) -> float:
        cell = quoted(row.cell(column.index))
        self.faults.append(row.fault(f"{self._layout.label(column.index)} holds {cell}, {why}."))
        if len(self.faults) > 100:
            raise_any(self.faults)
        return 0.0


def _tracks(
    name: str, placed: Placed, grid: Grid, values: _Values, warnings: list[str]
) -> Iterator[Track]:
    """Yield the series of one name: one for each column of values."""
    columns = values.columns.values
    clocks: dict[int, Clock] = {}
    repeats = []
    for clock, moment in placed:
        earlier = clocks.setdefault((moment - grid.first) // grid.step, clock)
        if earlier is not clock:
            repeats.append((earlier, clock))
    raise_any(
        clock.row.fault(
            f"the stamp {quoted(clock.text)} repeats that of {earlier.row}, with other values. "
            "Remove one; or pass `name_column` if the rows are of different series, or the local "
            "`timezone` if the clocks went back."
        )
        for earlier, clock in repeats
        if any(values.kw(earlier.row, c) != values.kw(clock.row, c) for c in columns)
    )
    if repeats:
        earlier, clock = repeats[0]
        more = f", and {len(repeats) - 1} more such repeats" if repeats[1:] else ""
        warnings.append(f"Left out: {clock.row}, which repeats {earlier.row}{more}.")
    for column in columns:
        kw = [values.kw(clocks[k].row, column) if k in clocks else None for k in range(grid.size)]
        label = name if name and len(columns) == 1 else f"{name} {column.name}".strip()
        yield Track(label, column.index, clocks, kw)


def _name_faults(tracks: list[Track]) -> Iterator[Fault]:
    seen = set()
    for track in tracks:
        row = next(iter(track.clocks.values())).row
        if track.name in seen:
            yield row.fault(f"a second series is named {quoted(track.name)}. Rename one.")
        if len(track.name) > _LONGEST_NAME:
            yield row.fault(f"the name {quoted(track.name)} has over {_LONGEST_NAME} characters.")
        seen.add(track.name)
