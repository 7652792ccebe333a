"""Interval meter data in NEM12, of AEMO's Meter Data File Format Specification."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone

from app.documents.text import quoted
from app.formats.series.options import zone_named
from app.formats.series.table import Row, StoredNumber, Table, check_size
from app.formats.series.units import UNITS, unit_named
from app.formats.series.values.numbers import reading

_MARKET_TIME = timezone(timedelta(hours=10))
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")


@dataclass
class _Day:
    """A 300 record."""

    row: Row
    minutes: int
    values: list[float]
    flags: list[str]
    """Per value: actual, estimated, substituted, finally substituted or null."""


@dataclass
class _Stream:
    unit: str
    days: dict[datetime, _Day] = field(default_factory=dict)


def is_nem12(rows: list[Row]) -> bool:
    """Whether the rows start with NEM12's header, or as the portals do that leave it off."""
    kinds = [row.cell(0) for row in rows[:2]]
    headed = kinds[:1] == ["100"] and rows[0].cell(1).upper().startswith("NEM1")
    return headed or (kinds == ["200", "300"] and rows[0].cell(8).isdigit())


def read_nem12(table: Table, asked_zone: str | None) -> Table:
    """Return a row for each interval and a column for each data stream, named `NMI SUFFIX`."""
    streams = _streams(table.rows, table.warnings)
    days = [day for stream in streams.values() for day in stream.days.values()]
    if not days:
        raise table.rows[0].refusal("the NEM12 file has no 300 record. NEM13 is not read.")
    minutes = math.lcm(*(day.minutes for day in days))
    if any(day.minutes != minutes for day in days):
        table.warnings.append(f"The intervals differ, and were combined into {minutes} minutes.")
    flags = Counter(flag for day in days for flag in day.flags)
    if made_up := flags["E"] + flags["S"] + flags["F"]:
        table.warnings.append(f"{made_up} values are flagged as estimated or substituted.")
    # The format knows no summer time, so only a fixed offset can replace its own.
    zone = zone_named(asked_zone) if asked_zone else _MARKET_TIME
    stated = "" if zone.utcoffset(None) not in (None, timedelta(hours=10)) else " (UTC+10)"
    titles = [f"{name} [{stream.unit}]" for name, stream in streams.items()]
    rows = [Row(table.rows[0].number, [f"start{stated}", "length", *titles])]
    dates = sorted({date for stream in streams.values() for date in stream.days})
    check_size(len(dates) * 1440 // minutes * (len(titles) + 2))
    for date in dates:
        number = next(s.days[date].row.number for s in streams.values() if date in s.days)
        columns = [_cells(stream, date, minutes) for stream in streams.values()]
        rows += [
            Row(number, [f"{date + timedelta(minutes=k * minutes)}", f"PT{minutes}M", *cells])
            for k, cells in enumerate(zip(*columns, strict=True))
        ]
    return Table(rows, warnings=table.warnings)


def _streams(rows: list[Row], warnings: list[str]) -> dict[str, _Stream]:
    streams: dict[str, _Stream] = {}
    stream, day, minutes = None, None, 0
    for row in rows:
        kind = row.cell(0)
        if kind == "200":
            name, unit, minutes = _details(row)
            stream, day = streams.setdefault(name, _Stream(unit)), None
            if stream.unit != unit:
                raise row.refusal(f"{quoted(name)} changes its unit. Send each part by itself.")
        elif kind == "300" and stream:
            date, day = _date(row), _day(row, minutes)
            if (earlier := stream.days.get(date)) and earlier.values != day.values:
                raise row.refusal(f"the day repeats {earlier.row}, with other values. Remove one.")
            stream.days[date] = day
        elif kind == "400" and day:
            _flag(row, day)
        elif kind not in ("100", "500", "900"):
            raise row.refusal(f"NEM12 has no record {quoted(kind)} here. NEM13 is not read.")
    if rows[0].cell(0) == "100" and rows[-1].cell(0) != "900":
        warnings.append("The file lacks its closing 900 record, so it may have been cut short.")
    return streams


def _details(row: Row) -> tuple[str, str, int]:
    unit, length = unit_named(row.cell(7).upper(), expected=True), row.cell(8)
    if unit is None:
        raise row.refusal(f"the unit of measure is {quoted(row.cell(7))}, which is not known.")
    if length not in ("1", "5", "10", "15", "30", "60"):
        raise row.refusal(f"the interval length is {quoted(length)}, and not 5, 15 or 30.")
    return f"{row.cell(1)} {row.cell(4)}".strip(), unit, int(length)


def _date(row: Row) -> datetime:
    try:
        return datetime.strptime(row.cell(1).ljust(8, "?"), "%Y%m%d")
    except ValueError:
        raise row.refusal(f"{quoted(row.cell(1))} is not a date such as 20260715.") from None


def _day(row: Row, minutes: int) -> _Day:
    count = 1440 // minutes
    cells, quality = row.cells[2 : 2 + count], row.cell(2 + count)
    if not _QUALITY.fullmatch(quality):
        raise row.refusal(
            f"a day of {minutes}-minute intervals needs {count} values and then a quality flag, "
            f"but there stands {quoted(quality)}."
        )
    values = []
    for cell in cells:
        found = reading(cell)
        if cell and (found is None or found.unit):
            raise row.refusal(f"{quoted(cell)} is not a number.")
        number = found.value(None) if found else None
        values.append(math.nan if number is None else number)
    return _Day(row, minutes, values, [quality[0]] * count)


def _flag(row: Row, day: _Day) -> None:
    """Apply a 400 record, which gives the quality of a run of the day's intervals."""
    first, last = (int(c) if c.isdecimal() and len(c) < 5 else 0 for c in map(row.cell, (1, 2)))
    if not (1 <= first <= last <= len(day.flags) and _QUALITY.fullmatch(row.cell(3))):
        raise row.refusal(f"a 400 record needs two of the {len(day.flags)} intervals and a flag.")
    day.flags[first - 1 : last] = [row.cell(3)[0]] * (last - first + 1)


def _cells(stream: _Stream, date: datetime, minutes: int) -> list[str]:
    if (day := stream.days.get(date)) is None:
        return [""] * (1440 // minutes)
    # A null value is written as 0, but nothing was measured.
    values = [math.nan if f == "N" else v for v, f in zip(day.values, day.flags, strict=True)]
    run = minutes // day.minutes
    divisor = 1 if stream.unit in UNITS and UNITS[stream.unit].per_interval else run
    totals = (sum(values[k : k + run]) / divisor for k in range(0, len(values), run))
    return ["" if math.isnan(total) else StoredNumber(f"{total:.15g}") for total in totals]
