"""The length of the intervals, and which edge of them the stamps mark."""

from collections import Counter
from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise

from app.documents.text import quoted, refusal
from app.formats.series.clock.times import Clock, Times
from app.formats.series.clock.zones import moments
from app.formats.series.options import LONGEST_INTERVAL_MINUTES, Edge
from app.formats.series.provenance import Origin
from app.formats.series.table import raise_any

_MINUTE = timedelta(minutes=1)
_LONGEST = LONGEST_INTERVAL_MINUTES * _MINUTE
AVERAGE_ADVICE = (
    "To average the rows over intervals of `interval_minutes`, pass `irregular=hold` if each value "
    "covers the time between two stamps, or `irregular=linear` if it is a sample at an instant."
)


def stamp_edge(times: Times, asked: Edge | None, warnings: list[str]) -> tuple[Edge, Origin]:
    """Return the edge that the stamps mark. With no sign of either it is the start."""
    if times.clocks[0].end_wall:
        if asked == "end":
            warnings.append("`stamps` was not used: the file gives both edges of each interval.")
        return "start", "file"
    if asked and times.edge and asked != times.edge:
        warnings.append(f"`stamps={asked}` was followed, against the header {quoted(times.title)}.")
    if edge := asked or times.edge:
        return edge, "parameter" if asked else "file"
    walls = sorted({clock.wall for clock in times.clocks})
    step = min((b - a for a, b in pairwise(walls)), default=_LONGEST)
    whole_days = step < _LONGEST and walls[-1].time() == (walls[0] - step).time() == time()
    last = max(times.clocks, key=lambda clock: clock.wall)
    if whole_days and last.is_24:
        warnings.append(
            "The stamps run up to 24:00, so each was read as the end of its interval. "
            "If that is wrong, pass `stamps=start`."
        )
        return "end", "file"
    if suspect := last if whole_days else next((c for c in times.clocks if c.is_24), None):
        raise suspect.row.refusal(
            f"{quoted(suspect.text)} closes a day, so the stamps may mark the ends of their "
            "intervals. Pass `stamps=end` or `stamps=start`."
        )
    return "start", "default"


def interval_length(
    placed: list[tuple[Clock, datetime]], zone: tzinfo | None, asked: int | None
) -> timedelta:
    """Return the one length of all intervals, and check that every stamp fits it."""
    clock_at = {moment: clock for clock, moment in reversed(placed)}
    ordered = sorted(clock_at)
    spacing = _spacing([b - a for a, b in pairwise(ordered)])
    step = _stated_length(placed, zone, spacing)
    if step and asked and step != asked * _MINUTE:
        raise refusal(
            f"`interval_minutes` is {asked}, but the file's intervals last {_spoken(step)}."
        )
    step = step or (asked * _MINUTE if asked else spacing)
    first = clock_at[ordered[0]]
    if step is None:
        raise first.row.refusal(
            "the only stamp does not show how long its interval is. Pass `interval_minutes`."
        )
    if step % _MINUTE or step > _LONGEST:
        row = next((clock_at[b].row for a, b in pairwise(ordered) if b - a == step), first.row)
        raise row.refusal(
            f"the interval lasts {_spoken(step)}. It must be a whole number of minutes, and a day "
            "at most. "
            + (AVERAGE_ADVICE if step < _LONGEST else "Check the stamps, and `date_order`.")
        )
    phase = Counter((moment - ordered[0]) % step for moment in ordered).most_common(1)[0][0]
    raise_any(
        clock_at[moment].row.fault(
            f"{quoted(clock_at[moment].text)} is out of step with the other stamps, for intervals "
            f"of {_spoken(step)}. {AVERAGE_ADVICE}"
        )
        for moment in ordered
        if (moment - ordered[0]) % step != phase
    )
    return step


def _spacing(steps: list[timedelta]) -> timedelta | None:
    if not steps:
        return None
    shortest = min(steps)
    if not shortest % _MINUTE and not any(step % shortest for step in steps):
        return shortest
    return Counter(steps).most_common(1)[0][0]


def _stated_length(
    placed: list[tuple[Clock, datetime]], zone: tzinfo | None, spacing: timedelta | None
) -> timedelta | None:
    stated = [
        (clock, stated_lengths(clock, moment, zone, spacing))
        for clock, moment in placed
        if clock.end_wall or clock.minutes
    ]
    if not stated:
        return None
    votes = Counter(length for _, lengths in stated for length in lengths)
    raise_any(
        clock.row.fault("the interval does not end after it starts.")
        for clock, lengths in stated
        if not lengths
    )
    step = max(votes, key=lambda length: (votes[length], length == spacing, -length))
    raise_any(
        clock.row.fault(
            f"the interval lasts {_spoken(min(lengths))}, and the others {_spoken(step)}. "
            "To average them over intervals of `interval_minutes`, pass `irregular=hold`."
        )
        for clock, lengths in stated
        if step not in lengths
    )
    return step


def stated_lengths(
    clock: Clock, start: datetime, zone: tzinfo | None, spacing: timedelta | None
) -> set[timedelta]:
    """Return the lengths that a row may mean: at a clock change there are several."""
    if clock.end_wall is None:
        return {timedelta(minutes=clock.minutes or 0)}
    if clock.end_offset and clock.offset:
        ends = [clock.end_wall - timedelta(minutes=clock.end_offset.minutes)]
    else:
        ends = [
            start + (clock.end_wall - clock.wall),
            *(moments(clock.end_wall, zone) if zone else []),
        ]
    # Some files end an interval with its last second or minute: 12:00 to 12:14:59, or to 12:14.
    lengths = {-((start - end) // _MINUTE) * _MINUTE for end in ends if end > start}
    return {spacing if length + _MINUTE == spacing else length for length in lengths}


def _spoken(length: timedelta) -> str:
    seconds = length.total_seconds()
    return f"{seconds:g} seconds" if seconds % 60 else f"{seconds / 60:g} minutes"
