"""Check that scenarios and error histories hold enough outcomes wherever they have a spread."""

import numpy as np

from app.documents.wording import listed
from app.forecast.outcome_checks import history_records, scenario_tables
from app.forecast.outcomes import History
from app.forecast.outlook import Forecaster
from app.forecast.point.document import LoadForecast, PvForecast
from app.forecast.review import Review
from app.forecast.uncertainty import HistoryUncertainty, NoUncertainty, ScenarioUncertainty

_HERE = "uncertainty"
_NIGHT_ROWS_SHARE = 0.2
_WHY = "The guarantee needs at least {}, to steer the search and then certify it"
_OTHERWISE = "Give more, ask for a higher probability or a lower confidence, or use risk kind cvar."


def point_forecaster(
    review: Review, pv_forecast: PvForecast, load_forecast: LoadForecast
) -> Forecaster | None:
    """Return the point forecasts, if they are sound."""
    sound = review.sound("pv_forecast") and review.sound("load_forecast")
    if review.feeder is None or review.horizon is None or not sound:
        return None
    certain = NoUncertainty(kind="none")
    return Forecaster(
        review.feeder, review.horizon, pv_forecast, load_forecast, certain, review.series
    )


def check_scenario_count(
    review: Review, scenarios: ScenarioUncertainty, forecaster: Forecaster | None, needed: int
) -> None:
    """Report the intervals whose scenarios leave the forecast, and are fewer than `needed`."""
    tables = scenario_tables(scenarios)
    index = {
        kind: {device.id: at for at, device in enumerate(review.devices(kind))}
        for kind in ("inverter", "load")
    }
    short: dict[int, int] = {}
    for k in range(review.intervals or 0):
        rows = {path: table[k] for path, table in tables.items() if k < len(table) and table[k]}
        count = max(map(len, rows.values()), default=needed)
        if count >= needed:
            continue
        forecast = forecaster.outlook(k) if forecaster else None
        for (_, name, key), row in rows.items():
            at = index["inverter" if name == "pv_kw" else "load"].get(str(key))
            centre = row[0] if forecast is None or at is None else getattr(forecast, str(name))[at]
            if (np.abs(np.array(row, dtype=float) - np.array(centre, dtype=float)) > 1e-9).any():
                short[k] = count
                break
    if short:
        review.fault(
            next(iter(tables))[:2],
            f"There are only {min(short.values())} scenarios in interval {listed(list(short))}. "
            f"{_WHY.format(needed)}. {_OTHERWISE}",
        )


def check_history_count(
    review: Review, history: HistoryUncertainty, forecaster: Forecaster | None, needed: int
) -> None:
    """Report the intervals that past errors bear on, and that have fewer than `needed` rows."""
    feeder, horizon = review.feeder, review.horizon
    records = history_records(history)
    path = (_HERE, "series_id") if history.series_id else next(iter(records), (_HERE,))[:2]
    if feeder is None or horizon is None or forecaster is None or not review.sound(_HERE):
        series = review.series.get(history.series_id or "")
        count = series.intervals if series else max(map(len, records.values()), default=0)
        if 0 < count < needed:
            review.fault(
                path, f"There are only {count} rows of errors. {_WHY.format(needed)}. {_OTHERWISE}"
            )
        return
    table = History(feeder, horizon, history, review.series)
    windowed = history.time_of_day_window_minutes is not None
    if not windowed:
        _warn_of_night_rows(review, table)
    if not windowed and table.count >= needed:
        return
    short = {
        k: count
        for k in range(horizon.intervals)
        if (count := table.rows(k).size) < needed and table.has_spread(k, forecaster.outlook(k))
    }
    if short:
        why = f"{_WHY.format(needed)}. {_OTHERWISE}" if needed > 1 else "At least one is needed."
        review.fault(
            path,
            f"There are only {min(short.values())} rows of errors for interval "
            f"{listed(list(short))}. {why}"
            + (" A wider time_of_day_window_minutes takes in more rows." if windowed else ""),
        )


def _warn_of_night_rows(review: Review, history: History) -> None:
    share = float(np.mean(~history.pv.records.any(axis=0)))
    if _NIGHT_ROWS_SHARE < share < 1:
        review.warnings.append(
            f"{share:.0%} of the history's rows have no PV error. If they are nights, they make "
            "the risk by day look smaller than it is: set time_of_day_window_minutes, or drop them."
        )
