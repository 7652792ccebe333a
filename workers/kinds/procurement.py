"""A procurement: the engine, an interval at a time."""

import json
from functools import cached_property
from importlib.resources import files

from pydantic import BaseModel, TypeAdapter

from app.dispatch.engine import Engine
from app.grid.feeder.document import Feeder
from app.procurement.plan import Plan
from app.procurement.reader import read_request
from app.procurement.result import IntervalResult, Result
from app.procurement.totals import assemble, versions
from app.store.contents import Contents
from app.store.packing import unpack
from workers.work import JobWork

_WARM_UP_INTERVAL = 7  # the example's sunniest hour, which needs the solvers
_PLAN: TypeAdapter[Plan | None] = TypeAdapter(Plan | None)


class Work(JobWork):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._inputs = inputs = contents.inputs()
        self._engine = Engine(inputs.feeder, inputs.request, inputs.series)
        self.needs_plan = self._engine.needs_plan

    def plan(self) -> Plan | None:
        return self._engine.plan()

    @cached_property
    def _plan(self) -> Plan | None:
        return (
            _PLAN.validate_json(unpack(self.contents.packed("plan"))) if self.needs_plan else None
        )

    def solve(self, k: int) -> IntervalResult:
        return self._engine.solve(k, self._plan)

    def give_up(self, k: int, reason: str) -> IntervalResult:
        return self._engine.failed(k, reason, self._plan)

    def finish(self) -> Result:
        intervals = self.contents.intervals(IntervalResult)
        result = assemble(self._inputs.feeder, self._inputs.request, intervals, self._plan)
        result.warnings = list(dict.fromkeys([*self.contents.packed("warnings"), *result.warnings]))
        return result

    def status(self, interval: BaseModel) -> str:
        assert isinstance(interval, IntervalResult)
        return interval.status


def warm_up() -> None:
    """Solve one interval, so that no job pays for what the libraries load on first use."""
    examples = files("app.examples")
    feeder = Feeder.model_validate_json((examples / "fishbone-20.feeder.json").read_bytes())
    raw = json.loads((examples / "day.request.json").read_bytes())
    Engine(feeder, read_request(raw, feeder, {}), {}).solve(_WARM_UP_INTERVAL)
    versions()
