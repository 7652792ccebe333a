"""What a solver process can be asked to do. It knows nothing of the database or the broker."""

import gc
import json
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files

from app.dispatch.engine import Engine
from app.grid.feeder.document import Feeder
from app.procurement.reader import read_request
from app.procurement.result import IntervalResult
from app.procurement.totals import assemble, failed_interval
from app.store.packing import Inputs, pack, unpack, unpack_inputs

_WARM_UP_INTERVAL = 7  # the example's sunniest hour, which needs the solvers


class Desk:
    """Holds the inputs and the engine of the jobs in hand."""

    def __init__(self) -> None:
        self._inputs: dict[str, Inputs] = {}
        self._engines: dict[str, Engine] = {}

    def warm_up(self) -> None:
        """Solve one interval, so that no job pays for what the libraries load on first use."""
        examples = files("app.examples")
        feeder = Feeder.model_validate_json((examples / "fishbone-20.feeder.json").read_bytes())
        raw = json.loads((examples / "day.request.json").read_bytes())
        Engine(feeder, read_request(raw, feeder, {}), {}).solve(_WARM_UP_INTERVAL)

    def load(
        self,
        job_id: str,
        keep: Collection[str],
        feeder: bytes,
        request: bytes,
        series: Mapping[str, bytes],
    ) -> None:
        """Take up a job, and forget every other that is not in `keep`."""
        if forgotten := self._inputs.keys() - set(keep):
            for other in forgotten:
                del self._inputs[other]
                self._engines.pop(other, None)
            # An engine's large arrays sit in reference cycles, which seldom get collected.
            gc.collect()
        inputs = self._inputs[job_id] = unpack_inputs(feeder, request, series)
        self._engines[job_id] = Engine(inputs.feeder, inputs.request, inputs.series)

    def solve(self, job_id: str, k: int) -> tuple[bytes, str]:
        return _packed(self._engines[job_id].solve(k))

    def give_up(self, job_id: str, k: int, reason: str) -> tuple[bytes, str]:
        inputs = self._inputs[job_id]
        return _packed(failed_interval(inputs.feeder, inputs.request, k, reason))

    def close(
        self, job_id: str, bodies: Sequence[bytes], warnings: list[str]
    ) -> tuple[bytes, dict[str, object]]:
        """Return the packed result without its intervals, and its totals."""
        inputs = self._inputs[job_id]
        intervals = [_selected_only(body) for body in bodies]
        result = assemble(inputs.feeder, inputs.request, intervals)
        result.warnings = list(dict.fromkeys([*warnings, *result.warnings]))
        return pack(result.model_dump_json(exclude={"intervals"})), result.totals.model_dump()


def _selected_only(body: bytes) -> IntervalResult:
    """The other awards add nothing to the totals, and over a long horizon would fill the memory."""
    interval = IntervalResult.model_validate_json(unpack(body))
    interval.dispatch = [award for award in interval.dispatch if award.selected]
    return interval


def _packed(interval: IntervalResult) -> tuple[bytes, str]:
    return pack(interval.model_dump_json()), interval.status
