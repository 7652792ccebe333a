"""Spellings of time, and the days on which the clocks change."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from app.formats.series.options import SeriesOptions
from tests.formats.series.reading import BERLIN, NOON, plain, read, refusal

ZONE = ZoneInfo("Europe/Berlin")
QUARTER = timedelta(minutes=15)


def table(*stamps, header="time"):
    return f"{header};p\n" + "".join(f"{stamp};{k}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "form",
    [
        "2026/07/15 12:{}:00",
        "15.07.2026 12:{}",
        "15.7.26, 12:{} Uhr",
        "15. 7. 2026 12.{}",
        "15-07-2026 12h{}",
        "7/15/2026 12:{} PM",
        "7/15/26 12:{}:00\u202fp.m.",
        "15-Jul-26 12:{}",
        "Mi, 15. Juli 2026 12:{}",
        "15 juillet 2026 12:{}",
        "July 15th, 2026 at 12:{}",
        "Wed Jul 15 12:{}:00 2026",
        "2026年7月15日 12:{}",
        "20260715 12{}",
        "2026071512{}",
    ],
)
def test_local_spellings(form):
    assert plain(table(form.format("00"), form.format("15")), **BERLIN) == (NOON, 15, {"p": [0, 1]})


@pytest.mark.parametrize(
    "form",
    [
        "2026-07-15T10:{}Z",
        "2026-07-15 12:{}:00+02",
        "2026-07-15 05:{}-05:00",
        "2026-07-15T12:{}:00,000+0200",
        "2026-07-15T12:{}+02:00[Europe/Berlin]",
        "20260715T10{}00Z",
        "2026-07-15 10:{} UTC",
        "15.07.2026 12:{} MESZ",
        "15/07/2026 12:{}:00 (CEST)",
        "Wed, 15 Jul 2026 12:{}:00 +0200",
        "Wed Jul 15 2026 12:{}:00 GMT+0200 (Central European Summer Time)",
    ],
)
def test_stamps_with_their_own_zone_keep_it(form):
    text = table(form.format("00"), form.format("15"))
    assert plain(text)[:2] == plain(text, **BERLIN)[:2] == (NOON, 15)


@pytest.mark.parametrize(
    "stamps",
    [
        (1784109600, 1784110500),
        (1784109600000, 1784110500000),
        ("46218,5", "46218,51042"),
        ("2026-07-15T10:00Z/2026-07-15T10:15Z",),
        ("15.07.2026 12:00 – 12:15",),
        ("15.07.2026 12:00-12:15",),
        ("15.07.2026 12:00 - 15.07.2026 12:15 (CET/CEST)",),
        ("15.07.2026 10:00 - 15.07.2026 10:15 (UTC)",),
        ("2026-07-15 12:00-12:15", "2026-07-15 12:15-12:30"),
        ("2026-07-15 12:00 to 2026-07-15 12:14", "2026-07-15 12:15 to 2026-07-15 12:29"),
    ],
)
def test_counts_and_ranges(stamps):
    assert plain(table(*stamps), **BERLIN)[:2] == (NOON, 15)


def test_zones_from_headers_titles_and_offsets():
    local = ("2026-07-15 12:00", "2026-07-15 12:15")
    assert plain(table(*local, header="MTU (CET/CEST)"))[0] == NOON
    assert plain(table(*local, header="time (UTC+2)"))[0] == NOON
    assert plain("Time zone: Europe/Berlin\n" + table(*local))[0] == NOON
    assert "`timezone`" in refusal("utc_offset_seconds: 7.200\n" + table(*local))
    assert plain(table(*local), timezone=" 02:00")[0] == NOON
    assert "`timezone`" in refusal("Exported 08:00 UTC\n" + table(*local))
    assert "`timezone`" in refusal(table(*local, header="time (CET)"))
    assert "not used" in read(table(*local, header="time_utc"), **BERLIN)[1][0]
    assert "never read" in refusal(table("2026-07-15 12:00 CET", "2026-07-15 12:15 CET"), **BERLIN)


@pytest.mark.parametrize(
    "options", [{"timezone": "../etc"}, {"encoding": "hex"}, {"encoding": "idna"}, {"unit": "hp"}]
)
def test_bad_options(options):
    with pytest.raises(ValidationError):
        SeriesOptions(**options)


def test_day_or_month_first():
    text = table("01/02/2026 12:00", "01/02/2026 12:15")
    message = refusal(text, **BERLIN)
    assert all(part in message for part in ("row 2", "01 February", "02 January", "date_order"))
    assert plain(text, date_order="dmy", **BERLIN)[0].month == 2
    assert plain(text, date_order="mdy", **BERLIN)[0].month == 1
    assert plain(text.replace("time", "time (mm/dd/yyyy)"), **BERLIN)[0].month == 1
    assert "month first" in refusal(text.replace("01/", "13/"), date_order="mdy", **BERLIN)
    assert "not a date" in refusal(table("2026-02-30 12:00", "2026-02-30 12:15"), **BERLIN)


@pytest.mark.parametrize(
    "stamps", [("01.02.2026 12:00", "01.02.2026 12:15"), ("02/01/2026 23:45", "02/02/2026 00:00")]
)
def test_an_order_that_is_inferred_is_said(stamps):
    series, warnings = read(table(*stamps), **BERLIN)
    assert (series.start.month, series.start.day) == (2, 1)
    assert "date_order" in warnings[0]


def test_stamps_that_close_the_day():
    midnight = datetime(2026, 7, 15, tzinfo=UTC)
    hours = table(*(f"15.07.2026 {hour:02}:00" for hour in range(1, 25)))
    series, warnings = read(hours, timezone="UTC")
    assert (series.start, series.intervals) == (midnight, 24)
    assert "24:00" in warnings[0]
    unclear = hours.replace("15.07.2026 24", "16.07.2026 00")
    assert "row 25" in refusal(unclear, timezone="UTC")
    assert plain(unclear, timezone="UTC", stamps="end")[0] == midnight
    assert plain(unclear, timezone="UTC", stamps="start")[0] == midnight.replace(hour=1)
    numbered = "Date;Hour;p\n" + "".join(f"2026-07-15;{hour};1\n" for hour in range(1, 25))
    assert plain(numbered, timezone="UTC")[:2] == (midnight, 60)
    for end in ("00:00", "24:00"):
        last = f"Datum;von;bis;p\n15.07.2026;23:45;{end};1"
        assert plain(last, timezone="UTC")[:2] == (midnight.replace(hour=23, minute=45), 15)


def wall(moment):
    return moment.astimezone(ZONE).replace(tzinfo=None)


STYLES = {
    "start": ("time", lambda t: f"{wall(t)}"),
    "end": ("end", lambda t: f"{wall(t + QUARTER)}"),
    "end by the old clock": ("end", lambda t: f"{wall(t) + QUARTER}"),
    "range": ("time", lambda t: f"{wall(t)} - {wall(t + QUARTER)}"),
    "range by the old clock": ("time", lambda t: f"{wall(t)} - {wall(t) + QUARTER}"),
    "columns": ("day;from;to", lambda t: f"{wall(t):%d.%m.%Y;%H:%M};{wall(t + QUARTER):%H:%M}"),
    "offsets": ("time", lambda t: t.astimezone(ZONE).isoformat()),
    "letters": ("time", lambda t: f"{t.astimezone(ZONE):%Y-%m-%d %H:%M %Z}"),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("day", "count"), [((3, 29), 92), ((10, 25), 100)])
def test_days_on_which_the_clocks_change(day, count, direction, long, style):
    start = datetime(2026, *day, tzinfo=ZONE).astimezone(UTC)
    header, spell = STYLES[style]
    stamps = list(enumerate(spell(start + k * QUARTER) for k in range(count)))[::direction]
    if long:
        rows = [f"{header};site;kW", *(f"{s};a;{k}\n{s};b;{-k}" for k, s in stamps)]
    else:
        rows = [f"{header};a;b", *(f"{s};{k};{-k}" for k, s in stamps)]
    columns = {"a": list(range(count)), "b": [-k for k in range(count)]}
    assert plain("\n".join(rows), **BERLIN) == (start, 15, columns)


def test_files_that_ignore_the_change_are_refused():
    spring = [f"2026-03-29 0{hour}:00" for hour in range(5)]
    assert "row 4" in refusal(table(*spring), **BERLIN)
    assert plain(table(*spring), timezone="+01:00")[2] == {"p": [0, 1, 2, 3, 4]}
    padded = table(*spring).replace("02:00;2", "02:00;")
    assert plain(padded, **BERLIN)[2] == {"p": [0, 1, 3, 4]}
    autumn = [f"2026-10-25 0{hour}:00" for hour in range(5)]
    assert "no row for 2026-10-25 02:00+01:00" in refusal(table(*autumn), **BERLIN)


def test_the_repeated_hour_needs_the_order_of_the_rows():
    def night(*times):
        return table(*(f"2026-10-25 {time}" for time in times))

    assert plain(night("02:00", "02:30", "03:00"), **BERLIN)[0].hour == 1
    assert plain(night("01:30", "02:00", "02:30"), **BERLIN)[2] == {"p": [0, 1, 2]}
    assert "comes twice" in refusal(night("02:00", "02:30"), **BERLIN)
    assert "comes twice" in refusal(night("02:00", "03:00", "01:00", "02:00"), **BERLIN)
    paired = night("01:30", "02:00", "02:00", "02:30", "02:30", "03:00")
    assert plain(paired, **BERLIN)[2] == {"p": [0, 1, 3, 2, 4, 5]}


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (
            ("12:00", "12:15", "12:30", "12:37", "12:45", "13:00"),
            "row 5, '2026-07-15 12:37' is out",
        ),
        (("12:00:00", "12:00:30"), "30 seconds"),
        (("12:00 - 12:15", "12:15 - 12:30", "12:30 - 13:30"), "row 4, the interval lasts 60"),
    ],
)
def test_uneven_intervals(times, said):
    assert said in refusal(table(*(f"2026-07-15 {time}" for time in times)), **BERLIN)


def test_a_missing_year_or_date_is_given_and_counts_on():
    eve = datetime(2025, 12, 31, 23, tzinfo=UTC)
    for stamps in (("12/31 23:00", "01/01 00:00"), ("31.12. 23:00", "01.01. 00:00")):
        assert "`year`" in refusal(table(*stamps), timezone="UTC")
        assert plain(table(*stamps), timezone="UTC", year=2025) == (eve, 60, {"p": [0, 1]})
    assert plain(table("Jan 1 00:00", "Dec 31 23:00"), timezone="UTC", year=2026)[:2] == (eve, 60)
    assert "`date`" in refusal(table("23:00", "00:00"), timezone="UTC")
    assert plain(table("23:00", "00:00"), timezone="UTC", date="2025-12-31")[:2] == (eve, 60)


@pytest.mark.parametrize(("day", "count"), [((3, 29), 46), ((7, 15), 48), ((10, 25), 50)])
def test_numbered_intervals_count_from_local_midnight(day, count):
    start, numbers = datetime(2026, *day, tzinfo=ZONE), range(1, count + 1)
    down = "day,Settlement Period,value\n" + "".join(f"{start:%F},{k},{k}\n" for k in numbers)
    across = f"day,{','.join(map(str, range(1, 51)))}\n{start:%F},{','.join(map(str, numbers))}"
    for text in (down, across):
        assert plain(text, **BERLIN) == (start.astimezone(UTC), 30, {"value": list(numbers)})
