"""The sheets of an xlsx workbook, as tables."""

import io
import re
import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from typing import Any

from app.documents.faults import InputError
from app.documents.text import quoted, refusal
from app.formats.series.table import Row, StoredNumber, Table, check_size, tidy
from app.formats.series.units import unit_named

_MOST_UNPACKED_BYTES = 64 * 2**20
_MOST_PARTS = 2000
_DOCTYPES = [word.encode(form) for word in ["<!DOCTYPE"] for form in ("ascii", "utf-16-le")]


def read_sheets(data: bytes, wanted: str | None) -> dict[str, Table]:
    """Return the sheet that is asked for, or else every visible one, by name."""
    import openpyxl

    try:
        _check_archive(data)
        with warnings.catch_warnings():
            # They are about styles and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            try:
                return _tables(_chosen(book.worksheets, wanted))
            finally:
                book.close()
    except InputError:
        raise
    # A damaged workbook surfaces as almost any error of zipfile, zlib, the XML parser or openpyxl.
    except Exception as error:
        raise refusal(
            f"The workbook is damaged ({quoted(error)}). Save it again as xlsx, or as CSV."
        ) from None


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if len(parts) > _MOST_PARTS or sum(p.file_size for p in parts) > _MOST_UNPACKED_BYTES:
            raise refusal(
                f"The workbook unpacks to more than {_MOST_UNPACKED_BYTES // 2**20} MB or "
                f"{_MOST_PARTS} parts. Send the one sheet as CSV."
            )
        if not any(part.filename.endswith("workbook.xml") for part in parts):
            raise refusal("The file is a zip archive, but not an xlsx workbook. Send CSV or xlsx.")
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("a compression that xlsx does not use")
            # Read by size: a part that understates its own is then cut off, and fails its checksum.
            with archive.open(part) as stream:
                content = stream.read(part.file_size + 1)
            if part.filename.endswith((".xml", ".rels")) and any(d in content for d in _DOCTYPES):
                raise refusal(
                    "The workbook declares XML entities, which no spreadsheet program writes. "
                    "Save it again as xlsx, or as CSV."
                )


def _chosen(sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.strip().lower() == wanted.strip().lower()]
    numbered = [sheet for k, sheet in enumerate(sheets, 1) if str(k) == wanted]
    if not (named or numbered):
        titles = ", ".join(quoted(sheet.title) for sheet in sheets)
        raise refusal(f"The workbook has no `sheet` {quoted(wanted)}. It has {titles}.")
    return (named or numbered)[:1]


def _tables(sheets: list[Any]) -> dict[str, Table]:
    tables, seen = {}, 0
    for sheet in sheets:
        # Programs other than Excel often declare a size that would cut the sheet short.
        sheet.reset_dimensions()
        rows = []
        for number, cells in enumerate(sheet.iter_rows(), 1):
            seen += max(len(cells), 4)
            check_size(seen)
            texts = ["" if cell.value is None else _text(cell) for cell in cells]
            if any(texts):
                rows.append(Row(number, texts))
        tables[sheet.title] = Table(rows)
    return tables


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime | date | time | timedelta):
        return _moment_text(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    number = repr(value).removesuffix(".0")
    # A format such as 0.0 "MW" is the only place where some sheets give their unit.
    shown = re.search(r'"([^"]+)"', cell.number_format or "")
    unit = unit_named(shown[1]) if shown else None
    return StoredNumber(f"{number} {unit}" if unit else number)


def _moment_text(value: date | time | timedelta) -> str:
    """Write a date or a time in ISO form, to the second: Excel's fractions of a day drift."""
    if isinstance(value, datetime) and value.year <= 1900:
        # A time of 24:00 is day 1 of Excel's calendar.
        value = value - datetime(1899, 12, 31)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return value.isoformat()
