"""A settlement as CSV, for a spreadsheet."""

import codecs
import csv
import io
from collections.abc import Iterable
from itertools import chain

from app.forecast.horizon import Horizon
from app.formats.exports.awards import as_text
from app.settlement.result import Payments, SettledInterval, Statement

_FIGURES = (
    "allowed_kw",
    "metered_kw",
    "due_kvar",
    "metered_kvar",
    "tolerance_kw",
    "delivered_share",
    "curtailed_kwh",
    *Payments.model_fields,
)
_SUMS = ("kept", "breached", "unverified", *Payments.model_fields)


def settled_awards_csv(horizon: Horizon, intervals: Iterable[SettledInterval]) -> bytes:
    """Return one row for each inverter in each interval in which it was selected."""
    rows = (
        (
            *(k, interval.start.isoformat(), horizon.start_of(k + 1).isoformat()),
            *(as_text(award.inverter), award.status, " ".join(award.missing)),
            *(getattr(award, name) for name in _FIGURES),
        )
        for k, interval in enumerate(intervals)
        for award in interval.awards
    )
    return _table(("interval", "start", "end", "inverter", "status", "missing", *_FIGURES), rows)


def statements_csv(statements: Iterable[Statement]) -> bytes:
    """Return one row for each inverter."""
    rows = ((as_text(s.inverter), *(getattr(s, name) for name in _SUMS)) for s in statements)
    return _table(("inverter", *_SUMS), rows)


def _table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(chain([header], rows))
    data = text.getvalue().encode()
    # Excel needs the mark to read UTF-8; plain CSV readers are better off without it.
    return data if data.isascii() else codecs.BOM_UTF8 + data
