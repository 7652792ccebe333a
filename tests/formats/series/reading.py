"""Short ways to read a file, and to see why one is refused."""

from datetime import UTC, datetime

import pytest

from app.documents.faults import InputError
from app.formats.series.options import SeriesOptions
from app.formats.series.reader import read_series

NOON = datetime(2026, 7, 15, 10, tzinfo=UTC)
BERLIN = {"timezone": "Europe/Berlin"}


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_series(data, SeriesOptions(**options))


def plain(content, **options):
    series, _ = read(content, **options)
    assert all(len(values) == series.intervals for values in series.columns.values())
    return series.start, series.interval_minutes, series.columns


def refusal(content, **options):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    return " ".join(fault.detail for fault in caught.value.faults)
