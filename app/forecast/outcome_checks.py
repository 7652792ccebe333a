"""Check scenarios and error histories, and count the outcomes that each interval has."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from app.documents.validation import Path, dotted
from app.documents.wording import counted, listed, short
from app.forecast.point.checks import check_shareable, report_no_match
from app.forecast.review import Review, numbers
from app.forecast.uncertainty import HistoryUncertainty, ScenarioUncertainty
from app.grid.feeder.document import Feeder

_HERE = "uncertainty"
_SCENARIO_FIELDS = {"pv_kw": "inverter", "load_kw": "load", "load_kvar": "load"}
_HISTORY_FIELDS = {
    "inverter": ("pv", "pv_total", "total_column"),
    "load": ("load", "load_total", "load_total_column"),
}


def scenario_tables(scenarios: ScenarioUncertainty) -> dict[Path, list[list[float]]]:
    """Return each [interval][scenario] table that could be read, by its path."""
    return {
        (_HERE, name, key): rows
        for name in _SCENARIO_FIELDS
        for key, rows in (getattr(scenarios, name) or {}).items()
        if rows is not None
    }


def check_scenarios(review: Review, scenarios: ScenarioUncertainty) -> None:
    for name, kind in _SCENARIO_FIELDS.items():
        review.check_ids((_HERE, name), getattr(scenarios, name), kind)
    tables = scenario_tables(scenarios)
    if not tables and review.was_read(_HERE):
        review.fault((_HERE, "pv_kw"), "There are no scenarios. Give pv_kw, load_kw or load_kvar.")
    for path, rows in tables.items():
        review.check_length(path, rows, "scenario list")
    # Only tables of the right length can be compared interval by interval.
    fitting = {path: rows for path, rows in tables.items() if review.intervals in (None, len(rows))}
    _check_counts(review, fitting)
    if review.feeder is None:
        return
    for inverter in review.feeder.inverters:
        path = (_HERE, "pv_kw", inverter.id)
        highest = [max(filter(None, row or ()), default=0.0) for row in tables.get(path, ())]
        review.check_rating(path, inverter, numbers(highest), indexed=True)
    if rest := [
        unit.id for unit in review.feeder.inverters if (_HERE, "pv_kw", unit.id) not in tables
    ]:
        review.warnings.append(
            f"Inverters with no scenarios stay at their forecast: {listed(rest)}."
        )


def _check_counts(review: Review, tables: Mapping[Path, list[list[float]]]) -> None:
    """Check that within each interval all have as many scenarios as most have."""
    counts: dict[int, Counter[int]] = defaultdict(Counter)
    for rows in tables.values():
        for k, row in enumerate(rows):
            if row:
                counts[k][len(row)] += 1
    usual = {k: count.most_common(1)[0][0] for k, count in counts.items()}
    review.check_size((_HERE,), max(usual.values(), default=0), "scenarios")
    for path, rows in tables.items():
        if odd := [k for k, row in enumerate(rows) if row is not None and len(row) != usual.get(k)]:
            k, count = odd[0], counted(len(rows[odd[0]]), "scenario")
            others = f"others have {usual[k]}" if k in usual else "at least one is needed"
            more = f" The same goes for interval {listed(odd[1:])}." if odd[1:] else ""
            review.fault(
                (*path, k),
                f"{dotted(path)} has {count} in interval {k}, where {others}.{more}",
            )


def history_records(history: HistoryUncertainty) -> dict[Path, list[float]]:
    """Return each inline record of errors that could be read, by its path."""
    records: dict[Path, list[float] | None] = {}
    for own, total, _ in _HISTORY_FIELDS.values():
        records |= {(_HERE, own, key): row for key, row in (getattr(history, own) or {}).items()}
        records[_HERE, total] = getattr(history, total)
    return {path: record for path, record in records.items() if record is not None}


def check_history(review: Review, history: HistoryUncertainty) -> None:
    series = review.stored((_HERE, "series_id"), history.series_id)
    records = history_records(history)
    if history.series_id is None and review.was_read(_HERE, "series_id"):
        for name in ("total_column", "load_total_column", "time_of_day_window_minutes"):
            if getattr(history, name) is not None:
                review.fault((_HERE, name), f"uncertainty.{name} needs a series_id.")
        if not records and review.sound(_HERE):
            review.fault(
                (_HERE,), "There are no errors. Give series_id, pv, pv_total, load or load_total."
            )
    lengths = Counter(len(record) for record in records.values() if record).most_common(1)
    rows = series.intervals if series else lengths[0][0] if lengths else None
    for path, record in records.items():
        if len(record) != rows:
            wanted = (
                "at least one is needed" if rows is None else f"the rest of the history has {rows}"
            )
            review.fault(path, f"{dotted(path)} has {counted(len(record), 'row')}, where {wanted}.")
    review.check_size((_HERE,), rows or 0, "rows of errors")
    found = [_check_errors(review, history, kind) for kind in _HISTORY_FIELDS]
    if series is None or history.series_id is None:
        return
    if review.feeder is not None and not any(found) and review.sound(_HERE):
        report_no_match(review, (_HERE, "series_id"), history.series_id, "inverter or load")
    if review.horizon is not None and series.interval_minutes != review.horizon.interval_minutes:
        review.warnings.append(
            f"The errors in series {history.series_id} are over {series.interval_minutes} minutes, "
            f"and are applied as they are to intervals of {review.horizon.interval_minutes}."
        )


def _check_errors(review: Review, history: HistoryUncertainty, kind: str) -> bool:
    """Check the errors of the inverters, or of the loads. Return whether a column holds any."""
    own_field, total_field, column_field = _HISTORY_FIELDS[kind]
    own, column = getattr(history, own_field) or {}, getattr(history, column_field)
    review.check_ids((_HERE, own_field), own, kind)
    total, at_total = getattr(history, total_field), (_HERE, total_field)
    if total is not None and column is not None:
        review.fault(at_total, f"uncertainty has both {total_field} and {column_field}. Give one.")
    devices = review.devices(kind)
    records: dict[int, tuple[Path, list[float]]] = {}
    if history.series_id is not None and history.series_id in review.series:
        columns, at_id = review.series[history.series_id].columns, (_HERE, "series_id")
        matched = review.match_columns(at_id, history.series_id, kind)
        records = {index: (at_id, columns[name]) for index, name in matched.items()}
        if column is not None and review.has_column(
            (_HERE, column_field), history.series_id, column, kind
        ):
            total, at_total = columns[column], (_HERE, column_field)
    from_series = bool(records) or column is not None
    for index, device in enumerate(devices):
        if own.get(device.id):
            records[index] = (_HERE, own_field, device.id), own[device.id]
    if total and history.unit == "kw":
        check_shareable(review, at_total, kind)
    if kind == "inverter" and review.feeder is not None and history.unit is not None:
        _check_pv_errors(review, review.feeder, history.unit, records, (at_total, total))
    return from_series


def _check_pv_errors(
    review: Review,
    feeder: Feeder,
    unit: str,
    records: Mapping[int, tuple[Path, list[float]]],
    total: tuple[Path, list[float] | None],
) -> None:
    inverters = feeder.inverters
    subjects = [
        (path, f"Inverter {short(inverters[at].id)}", record, inverters[at].rating_kva)
        for at, (path, record) in records.items()
    ]
    if total[1]:
        subjects.append((total[0], "The PV total", total[1], sum(i.rating_kva for i in inverters)))
    elif rest := [inverter.id for at, inverter in enumerate(inverters) if at not in records]:
        review.warnings.append(
            f"Inverters with no past errors stay at their forecast: {listed(rest)}."
        )
    for path, subject, record, rating_kva in subjects:
        errors = numbers(record)
        impossible = np.flatnonzero(errors < -1 if unit == "relative" else abs(errors) > rating_kva)
        if impossible.size:
            row = impossible[0]
            why = (
                "which would make its power negative. Give fractions, not percentages or kW."
                if unit == "relative"
                else f"more than its rating of {rating_kva:g} kVA. Were W given in place of kW?"
            )
            review.fault(path, f"{subject} has an error of {errors[row]:g} in row {row}, {why}")
