"""Documents as they are stored: compressed JSON, which can be served without parsing it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from app.forecast.series import Series
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest


def pack(document: str | bytes) -> bytes:
    return zlib.compress(document.encode() if isinstance(document, str) else document, level=1)


def unpack(body: bytes) -> bytes:
    return zlib.decompress(body)


@dataclass(frozen=True)
class Inputs:
    """Everything that decides a procurement's result."""

    feeder: Feeder
    request: ProcurementRequest
    series: Mapping[str, Series]


def unpack_inputs(feeder: bytes, request: bytes, series: Mapping[str, bytes]) -> Inputs:
    return Inputs(
        Feeder.model_validate_json(unpack(feeder)),
        ProcurementRequest.model_validate_json(unpack(request)),
        {name: Series.model_validate_json(unpack(body)) for name, body in series.items()},
    )
