"""The query parameters that settle what a series file leaves open."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field

from app.documents.document import Document, Text
from app.documents.text import quoted

Unit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
Edge = Literal["start", "end"]
LONGEST_INTERVAL_MINUTES = 1440

# An unescaped + in a query string arrives as a space.
_OFFSET = re.compile(r"(?:UTC|GMT)?([+\- ])(\d{1,2})(?::?([0-5]\d))?", re.IGNORECASE)


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}


def zone_named(name: str) -> tzinfo:
    """Return the zone for an IANA name or a fixed offset such as +01:00."""
    if name.upper() in ("Z", "UTC"):
        return UTC
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) <= 14:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    if known := _zone_names().get(name.strip().lower().replace(" ", "+")):
        return ZoneInfo(known)
    raise ValueError(
        f"{quoted(name)} is not a time zone. Give an IANA name such as Europe/Berlin, "
        "UTC, or a fixed offset such as +01:00"
    )


def _known_zone(name: str) -> str:
    zone_named(name)
    return name


def _known_encoding(name: str) -> str:
    try:
        usable = "1;a".encode(name).decode(name) == "1;a"
    except (LookupError, ValueError):
        usable = False
    # These are Python's codecs for literals and host names, not for files.
    if not usable or re.search("escape|idna|punycode|7$", name.lower()):
        raise ValueError(f"{quoted(name)} is not a text encoding such as utf-8 or cp1252")
    return name


def _unit_in_any_case(value: object) -> object:
    return {unit.lower(): unit for unit in get_args(Unit)}.get(str(value).lower(), value)


def _mark_by_name(value: object) -> object:
    names = {".": "point", ",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
    return names.get(str(value), value)


class SeriesOptions(Document):
    """How to read a series file. Each is needed only where the file itself does not say."""

    timezone: Annotated[Text, AfterValidator(_known_zone)] | None = None
    """Zone of the stamps that carry no UTC offset: `Europe/Berlin`, `UTC` or `+01:00`."""
    unit: Annotated[Unit, BeforeValidator(_unit_in_any_case)] | None = None
    """Unit of the columns that name none: mean power, or energy per interval. Default: kW."""
    stamps: Edge | None = None
    """Which edge of its interval a stamp marks. Default: what the header says, or `start`."""
    date_order: DateOrder | None = None
    """Order of day, month and year in dates such as 01/02/2026."""
    decimal: Annotated[DecimalMark, BeforeValidator(_mark_by_name)] | None = None
    """The decimal mark in numbers such as 1,234."""
    interval_minutes: Annotated[int, Field(ge=1, le=LONGEST_INTERVAL_MINUTES)] | None = None
    """Length of an interval in minutes, for a file that is too short to show it."""
    gaps: Literal["refuse", "zero", "interpolate", "keep"] = "refuse"
    """What to do about missing values and rows. `keep` stores null. `warnings` lists them."""
    encoding: Annotated[Text, AfterValidator(_known_encoding)] | None = None
    """The code page of a text file that is not Unicode, such as `cp1250`."""
    separator: (
        Annotated[
            Literal["comma", "semicolon", "tab", "pipe", "space"], BeforeValidator(_mark_by_name)
        ]
        | None
    ) = None
    """What separates the columns of a text file."""
    sheet: Text | None = None
    """The sheet of a workbook, by name or by number from 1."""
    time_column: Text | None = None
    """Header of the column that holds the stamps, where several could."""
    name_column: Text | None = None
    """In a long table, the header of the column that says whose value each row holds."""
    value_column: Text | None = None
    """Header of the one column of values to read; the others are left out."""
