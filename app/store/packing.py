"""Documents as they are stored: compressed JSON, which can be served without parsing it."""

import zlib
from typing import TypeVar

from pydantic import BaseModel

Model = TypeVar("Model", bound=BaseModel)


def pack(document: str | bytes) -> bytes:
    return zlib.compress(document.encode() if isinstance(document, str) else document, level=1)


def pack_document(document: BaseModel) -> bytes:
    """The serializer's own bytes, which spares a large document two copies."""
    return pack(document.__pydantic_serializer__.to_json(document))


def unpack(body: bytes) -> bytes:
    return zlib.decompress(body)


def unpack_as(model: type[Model], body: bytes) -> Model:
    return model.model_validate_json(unpack(body))
