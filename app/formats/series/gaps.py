"""Missing values and missing rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import groupby

import numpy as np

from app.documents.faults import Fault
from app.documents.text import quoted
from app.forecast.series import Column
from app.formats.series.table import raise_any
from app.formats.series.times import Clock

_ADVICE = "Fill it in, or pass `gaps=interpolate`, `gaps=zero` or `gaps=keep`."
_DONE = {"zero": "set to 0", "interpolate": "interpolated", "keep": "kept as gaps"}


@dataclass
class Track:
    """One series on the file's grid of intervals."""

    name: str
    column: int
    clocks: dict[int, Clock]
    """The row of each interval that has one."""
    values_kw: list[float | None]


@dataclass(frozen=True)
class Grid:
    first: datetime
    """The earliest stamp, in UTC."""
    step: timedelta
    size: int
    zone: tzinfo | None

    def stamp(self, k: int, like: Clock) -> str:
        """Write interval k's stamp by the same clock as a row's."""
        zone = timezone(timedelta(minutes=like.offset.minutes)) if like.offset else self.zone
        moment = (self.first + k * self.step).replace(tzinfo=UTC)
        return moment.astimezone(zone).isoformat(" ", "minutes")


def filled(tracks: list[Track], grid: Grid, how: str, warnings: list[str]) -> dict[str, Column]:
    """Return each series without gaps, or refuse those that may not be filled."""
    holed = [track for track in tracks if None in track.values_kw]
    if how in ("refuse", "interpolate"):
        raise_any(_once(fault for t in holed for fault in _faults(t, grid, how == "interpolate")))
    for track in holed[:20]:
        missing = [k for k, value in enumerate(track.values_kw) if value is None]
        first = grid.stamp(missing[0], next(iter(track.clocks.values())))
        warnings.append(
            f"In column {quoted(track.name)}, {len(missing)} of {grid.size} values were missing, "
            f"the first at {first}. They were {_DONE[how]}."
        )
    if len(holed) > 20:
        warnings.append(f"Gaps in {len(holed) - 20} more columns were treated likewise.")
    return {track.name: _complete(track.values_kw, how) for track in tracks}


def _complete(values: list[float | None], how: str) -> Column:
    if how == "keep":
        return values
    known = {k: value for k, value in enumerate(values) if value is not None}
    if how == "interpolate" and len(known) < len(values):
        line = np.interp(np.arange(len(values)), list(known), list(known.values()))
        return [known.get(k, float(line[k])) for k in range(len(values))]
    return [value or 0.0 for value in values]


def _once(faults: Iterator[Fault]) -> Iterator[Fault]:
    """A missing row is the same fault in every column."""
    seen = set()
    for fault in faults:
        if fault.detail not in seen:
            seen.add(fault.detail)
            yield fault


def _faults(track: Track, grid: Grid, only_edges: bool) -> Iterator[Fault]:
    missing = [k for k, value in enumerate(track.values_kw) if value is None]
    for _, pairs in groupby(enumerate(missing), lambda pair: pair[1] - pair[0]):
        run = [k for _, k in pairs]
        advice = _ADVICE
        if only_edges:
            if run[0] > 0 and run[-1] < grid.size - 1:
                continue
            advice = "At the edge of the series it cannot be interpolated: pass `gaps=zero`."
        more = f" ({len(run)} intervals in a row are missing)" if len(run) > 1 else ""
        if clock := track.clocks.get(run[0]):
            cell = clock.row.cell(track.column)
            yield clock.row.fault(
                f"column {quoted(track.name)} has no value for {clock.text}"
                f"{f' (it reads {quoted(cell)})' if cell else ''}{more}. {advice}"
            )
        else:
            near = track.clocks.get(run[0] - 1) or track.clocks[min(track.clocks)]
            yield near.row.fault(
                f"at {near.text}, there is a gap {'after' if run[0] else 'before'} the row: column "
                f"{quoted(track.name)} has no row for {grid.stamp(run[0], near)}{more}. {advice}"
            )
