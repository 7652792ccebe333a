"""xlsx files, and archives that only look like one."""

import io
import struct
import tracemalloc
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from tests.formats.series.reading import BERLIN, NOON, plain, refusal

START = datetime(2026, 7, 15, 12)
ROWS = [["time", "pv"], [START, 1.234], [START + timedelta(minutes=15), 2]]
CLEAN = (NOON, 15, {"pv": [1.234, 2]})
SHEET = "xl/worksheets/sheet1.xml"


def workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def with_sheet_xml(change):
    saved = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(a=ROWS))) as old,
        zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in sorted(old.namelist(), key=lambda name: name == SHEET):
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return saved.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [
            ["Forecast"],
            [],
            [None, "time", "pv"],
            [None, None, "kW"],
            *([None, *r] for r in ROWS[1:]),
        ],
        [["day", "time", "pv"], [date(2026, 7, 15), time(12), 1.234], [None, time(12, 15), 2]],
        [["time", "pv"], [46218.5, 1.234], [46218.5 + 1 / 96, "2,0"]],
        [ROWS[0], [START - timedelta(milliseconds=3), 1.234], ["15.07.2026 12:15", 2]],
        [["time,pv"], ["2026-07-15 12:00,1.234"], ["2026-07-15 12:15,2"]],
        [list(column) for column in zip(*ROWS, strict=True)],
    ],
)
def test_sheets_as_people_keep_them(rows):
    assert plain(workbook(a=rows), **BERLIN) == CLEAN


def test_midnight_as_24_hours():
    rows = [["day", "until", "pv"], [START.date(), time(23), 1], [START.date(), timedelta(1), 2]]
    assert plain(workbook(a=rows), **BERLIN) == (NOON.replace(hour=20), 60, {"pv": [1, 2]})


def test_a_unit_in_the_number_format():
    def in_megawatts(book):
        for cell in book["a"]["B"][1:]:
            cell.number_format = '0.0 "MW"'

    assert plain(workbook(in_megawatts, a=ROWS), **BERLIN)[2] == {"pv": [1234, 2000]}


def test_the_sheet_is_chosen_only_where_one_holds_a_series():
    assert plain(workbook(notes=[["Made", START]], data=ROWS), **BERLIN) == CLEAN
    both = workbook(load=[["time", "x"], *ROWS[1:]], PV=ROWS)
    assert "'load', 'PV' all hold series. Pass `sheet`" in refusal(both, **BERLIN)
    assert plain(both, sheet="pv", **BERLIN) == plain(both, sheet="2", **BERLIN) == CLEAN
    assert "It has 'load', 'PV'" in refusal(both, sheet="wind", **BERLIN)


def test_a_declared_size_does_not_cut_the_sheet_short():
    assert plain(with_sheet_xml(lambda xml: xml.replace(b"A1:B3", b"A1:B2")), **BERLIN) == CLEAN


def test_an_archive_that_unpacks_without_end_is_refused_unopened():
    honest = with_sheet_xml(lambda xml: xml + b" " * 70 * 2**20)
    lying = bytearray(honest)
    struct.pack_into("<I", lying, lying.rindex(b"PK\x01\x02") + 24, 500)
    tracemalloc.start()
    try:
        assert "unpacks to more than" in refusal(honest)
        assert "damaged" in refusal(bytes(lying))
        assert tracemalloc.get_traced_memory()[1] < 5 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda xml: b'<!DOCTYPE w [<!ENTITY a "aaaa">]>' + xml, "entities"),
        (lambda xml: xml.replace(b'<row r="3"', b'<row r="999999999"'), "cells"),
        (lambda xml: xml[:-40], "damaged"),
    ],
)
def test_sheets_that_no_spreadsheet_wrote(change, said):
    assert said in refusal(with_sheet_xml(change), **BERLIN)
