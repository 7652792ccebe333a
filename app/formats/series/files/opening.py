"""Which kind of file the bytes are, and which of its tables holds the series."""

import re
from dataclasses import replace

from app.documents.text import quoted, refusal
from app.formats.series.files.code_page import text_of
from app.formats.series.files.delimited import split_text
from app.formats.series.files.nem12 import is_nem12, read_nem12
from app.formats.series.files.records import read_records
from app.formats.series.files.workbook import read_sheets
from app.formats.series.layout import stamp_column
from app.formats.series.options import SeriesOptions
from app.formats.series.reshape import reshaped
from app.formats.series.table import Table
from app.formats.series.values.numbers import reading

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "gzip-compressed",
    b"PAR1": "Parquet",
    b"<": "HTML or XML",
}
# A header such as "[Time];[pv]" starts with a bracket too.
_JSON = re.compile(r"\s*(?:\{|\[\s*[\[\]{])")


def open_table(data: bytes, options: SeriesOptions) -> Table:
    """Return the file's series as a table with a row for each stamp."""
    if data.startswith(b"PK\x03\x04"):
        sheets = read_sheets(data, options.sheet)
        return _the_one({n: _split(t, options) for n, t in sheets.items()}, "sheets", options)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise refusal(f"The file is {kind}. Send CSV, TSV, JSON or xlsx.")
    if data.startswith(b"--") and b"Content-Disposition: form-data" in data[:500]:
        raise refusal("The body is a form. Send the file's own bytes: curl --data-binary @FILE.")
    text, warnings = text_of(data, options.encoding)
    if _JSON.match(text):
        table = _the_one(read_records(text, options.sheet), "tables", options)
        return replace(table, warnings=warnings)
    return _usual(replace(split_text(text, options.separator), warnings=warnings), options)


def _usual(table: Table, options: SeriesOptions) -> Table:
    return read_nem12(table, options.timezone) if is_nem12(table.rows) else reshaped(table, options)


def _split(table: Table, options: SeriesOptions) -> Table:
    """Split a CSV file that was opened with the wrong separator, and sits in the first column."""
    if not table.rows or any(any(row.cells[1:]) for row in table.rows):
        return table
    lines = {row.number: row.cells[0] for row in table.rows}
    text = "\n".join(lines.get(k, "") for k in range(1, max(lines) + 1))
    return split_text(text, options.separator)


def _the_one(tables: dict[str, Table], noun: str, options: SeriesOptions) -> Table:
    tables = {name: _usual(table, options) for name, table in tables.items()}
    dated = [name for name, table in tables.items() if stamp_column(table.rows)]
    valued = [n for n in dated if any(any(map(reading, row.cells)) for row in tables[n].rows[-50:])]
    if len(valued) > 1:
        raise refusal(f"The {noun} {', '.join(map(quoted, valued))} all hold series. Pass `sheet`.")
    return next((tables[name] for name in (*valued, *dated, *tables)), Table([]))
