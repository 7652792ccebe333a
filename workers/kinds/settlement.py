"""A settlement: a procurement's awards against the meters, an interval at a time."""

from collections.abc import Iterable

from app.procurement.result import IntervalResult
from app.settlement.request import SettlementRequest
from app.settlement.result import SettledInterval, SettlementResult
from app.settlement.settler import Settler
from app.settlement.totals import conclude
from app.store.contents import Contents, read_intervals
from workers.work import JobWork


class Work(JobWork):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        procurement, request = contents.procurement(), contents.request(SettlementRequest)
        procured = procurement.inputs()
        self._feeder, self._procured = procured.feeder, procurement.intervals(IntervalResult)
        self._settler = Settler(procured.feeder, procured.request, request, contents.series())

    def solve(self, k: int) -> SettledInterval:
        return self._settler.settle(k, self._procured[k])

    def finish(self, packed: Iterable[bytes]) -> SettlementResult:
        intervals = read_intervals(SettledInterval, packed)
        return conclude(self._feeder, intervals, self.contents.packed("warnings"))
