"""What the exports of market messages have in common."""

from collections.abc import Sequence

from app.procurement.published import Published
from app.procurement.result import Result


class MarketExport(Published):
    cannot_carry: list[str]
    """What the format has no place for. The measured risk holds only if it is agreed elsewhere."""
    warnings: list[str]
    """What to check in this export before sending it."""
    infeasible_intervals: list[int]
    """Intervals (from 0) exported with their least-violating dispatch, which breaks a limit."""
    failed_intervals: list[int]
    """Intervals (from 0) that have no dispatch, and so ask for nothing."""


def unsolved(result: Result) -> tuple[list[int], list[int]]:
    """Return the numbers of the infeasible intervals, and of those that failed."""
    statuses = [interval.status for interval in result.intervals]
    infeasible, failed = (
        [k for k, status in enumerate(statuses) if status == wanted]
        for wanted in ("infeasible", "failed")
    )
    return infeasible, failed


def some_of(names: Sequence[object], shown: int = 8) -> str:
    """Return a list short enough for a sentence."""
    listed = ", ".join(str(name) for name in names[:shown])
    return listed if len(names) <= shown else f"{listed} and {len(names) - shown} more"


def status_warnings(infeasible: list[int], failed: list[int]) -> list[str]:
    warnings = []
    if infeasible:
        warnings.append(
            f"Infeasible intervals: {some_of(infeasible)}. Their least-violating dispatch is "
            "exported, and a limit is still broken when it is delivered."
        )
    if failed:
        warnings.append(
            f"Failed intervals: {some_of(failed)}. Nothing is asked for in them, which does not "
            "mean that nothing is needed."
        )
    return warnings
