"""What the titles above a table and the notes below it say of its columns, units and zone."""

import re
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from itertools import pairwise

from app.formats.series import headers
from app.formats.series.table import Row
from app.formats.series.units import is_power, unit_named

_UNIT_WORD = r"(?:unit[eaéà]?|einheit|eenheid|unidad|uom)s?"
_ZONE_WORDS = {"zone", "timezone", "zeitzone", "times", "timestamps", "tz", "offset"}
_MOST_NOTES = 400


def lines_of(rows: list[Row]) -> list[str]:
    """Return each row as a line, and a row of keys over a row of values as `key: value` too."""
    rows = rows[:_MOST_NOTES]
    pairs = [
        f"{key}: {value}"[:500]
        for keys, values in pairwise(rows)
        if values.number == keys.number + 1 and sum(map(bool, keys.cells)) > 2
        for key, value in zip(keys.cells[:100], values.cells, strict=False)
        if key and value
    ]
    return [*pairs[:_MOST_NOTES], *(" ".join(row.cells).strip()[:500] for row in rows)]


def described(name: str, lines: list[str]) -> str | None:
    """Return what a legend says of a column: `P: output (W)`, or `time in UTC, pv in kW`."""
    for line in (line for line in lines if name.lower() in line.lower()):
        if found := re.match(rf"(?i)[#\s]*{re.escape(name)}(?: {_UNIT_WORD})?\s*[:=]\s*(.+)", line):
            # "Power: 5 kW" is a rating.
            return None if re.fullmatch(r"[\d.,]+ ?\S*", found[1].strip()) else found[1].strip()
        found = re.search(rf"(?i)(?<!\S){re.escape(name)} in (deg [CF]|[^\s,;]+)", line)
        if found and (unit_named(found[1]) or headers.zone_in(found[1])):
            return found[1]
    return None


def unit_described(description: str) -> str | None:
    places = [description, *reversed(re.findall(r"[\[(]([^\[\]()]*)[\])]", description))]
    places += re.findall(r"\bin (\S+?)\.?$", description)
    return next(filter(None, (unit_named(place, expected=True) for place in places)), None)


def units_in(title: str) -> set[str]:
    """Return the units that a title gives for the table. A rating, such as 5 MW, is not one."""
    title = re.sub(r"[\[(]\w+[\])]:? +[\d.,]+$", "", title)
    found = re.findall(rf"(?:\bin |[\[(]|{_UNIT_WORD}\W+)({headers.POWER})\b(?!/)", title, re.I)
    named = (unit_named(text) for text in found + headers.POWER_INSIDE.findall(title))
    return {unit for unit in named if unit and is_power(unit)}


def zones_in(titles: list[str]) -> Iterator[tuple[tzinfo, str]]:
    """Yield the zones that titles give for the stamps, each with its title; offsets come first."""
    # A title's other mentions of UTC are about when the file was made.
    about = [title for title in titles if not _ZONE_WORDS.isdisjoint(headers.words(title))]
    for title in about:
        if offset := _offset_in(title):
            yield offset, title
    for title in about:
        if zone := headers.zone_in(re.sub(r"(?i)utc[ _]?offset", "", title)):
            yield zone, title


def _offset_in(title: str) -> tzinfo | None:
    """Read `utc_offset_seconds: 7200` or `Time Zone: -7`."""
    key = r"(?:(?:utc|gmt)[ _]?offset|time[ _]?zone)[ _(]*(seconds|minutes|hours)?\)?"
    found = re.fullmatch(rf"[# ]*{key}:? +([+-]?\d{{1,5}}(?:\.\d+)?)", title, re.IGNORECASE)
    if found:
        offset = timedelta(**{(found[1] or "hours").lower(): float(found[2])})
        if abs(offset) <= timedelta(hours=14) and not offset % timedelta(minutes=15):
            return timezone(offset)
    return None
