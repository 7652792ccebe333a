"""A series' column as a profile: its share of a capacity, row by row."""

import numpy as np

from app.documents.validation import Path, dotted
from app.documents.wording import short
from app.forecast.columns import covers, resample_values
from app.forecast.horizon import Horizon
from app.forecast.point.document import Capacity
from app.forecast.review import Review
from app.forecast.series import Series
from app.grid.arrays import Floats

# A plant draws a little at night, and a bright, cold hour takes it past its nominal power.
LOWEST_PV_SHARE, HIGHEST_PV_SHARE = -0.02, 1.3
CHECK_CAPACITY = "Check the capacity, which is in kW, and the unit that the series was posted with."


def row_shares(series: Series, column: str, capacity: Capacity) -> Floats:
    """Return the column over the capacity; NaN where either has a gap, or the capacity is none."""
    if capacity.capacity_column is not None:
        capacity_kw = series.values(capacity.capacity_column)
        return series.values(column) / np.where(capacity_kw > 1e-9, capacity_kw, np.nan)
    if capacity.capacity_kw is not None:
        return series.values(column) / capacity.capacity_kw
    return series.values(column, "ratio" if column in series.columns_of("ratio") else "power_kw")


def profile_of(series: Series, column: str, capacity: Capacity, horizon: Horizon) -> Floats:
    return resample_values(series, row_shares(series, column, capacity)[None], horizon).ravel()


def check_shares(review: Review, at: Path, series_id: str, column: str, capacity: Capacity) -> bool:
    """Check the column named at `at`, and the capacity beside it. Return whether both serve."""
    path, before = at[:-1], len(review.faults)
    if not all(review.was_read(*path, name) for name in Capacity.model_fields):
        return False
    given = [name for name in Capacity.model_fields if getattr(capacity, name) is not None]
    both = (*path, "capacity_column")
    if len(given) > 1 and review.sound(*both):
        review.fault(both, f"{dotted(path)} has both capacity_kw and capacity_column. Give one.")
    if capacity.capacity_column is not None and review.sound(*both):
        review.has_column(both, series_id, capacity.capacity_column, "")
    ratio = not given and column in review.series[series_id].columns_of("ratio")
    found = review.has_column(at, series_id, column, "", "ratio" if ratio else "power_kw")
    if found and not given and not ratio and review.sound(*path, "capacity_kw"):
        review.fault(
            (*path, "capacity_kw"),
            f"{dotted(at)} needs capacity_kw or capacity_column: the size of the plant that column "
            f"{short(column)} is of. Give 1 if it holds fractions already.",
        )
    return len(review.faults) == before and review.sound(*both) and (bool(given) or ratio)


def checked_profile(
    review: Review, at: Path, series_id: str, column: str, capacity: Capacity
) -> Floats | None:
    """Return the profile over the horizon, if there is a sound one."""
    series, horizon = review.series[series_id], review.horizon
    usable = check_shares(review, at, series_id, column, capacity)
    if not usable or horizon is None or not covers(series, horizon):
        return None
    profile = profile_of(series, column, capacity, horizon)
    name = column if capacity.capacity_column is None else f"{column} or {capacity.capacity_column}"
    review.report_gaps(at, series_id, name, profile)
    return profile


def check_pv_shares(review: Review, at: Path, column: str, shares: Floats, noun: str) -> bool:
    """Check that these could be a plant's shares of its capacity. `noun` is what each is of."""
    if odd := np.flatnonzero((shares < LOWEST_PV_SHARE) | (shares > HIGHEST_PV_SHARE)).tolist():
        share = shares[odd[0]]
        hint = "Available PV power cannot be negative." if share < 0 else CHECK_CAPACITY
        review.fault(
            at,
            f"Column {short(column)} is {share:.3g} times its capacity in {noun} {odd[0]}. {hint}",
        )
    return not odd
