"""Bodies and query strings, read by the project's own validation and described for OpenAPI.

The framework's parsing would stop at a byte-order mark, let NaN through and run on the event
loop. So routes read for themselves, and declare here what they read.
"""

from collections import Counter
from typing import Any, TypeVar

from fastapi import Request
from pydantic import BaseModel

from app.api.problems import ProblemError
from app.documents.faults import Fault, InputError, pointer
from app.documents.json_body import read_json
from app.documents.validation import validate
from app.settings import Settings, variable

Model = TypeVar("Model", bound=BaseModel)


async def read_body(request: Request, settings: Settings) -> bytes:
    """Return the body whatever type it claims, stopping as soon as it passes the limit."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        detail = "Send the file's own bytes as the body, not a form: curl --data-binary @FILE."
        raise ProblemError(415, detail)
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise ProblemError(415, "Send the body uncompressed, with no Content-Encoding.")
    return await read_at_most(request, settings.max_body_bytes, variable("max_body_bytes"))


async def read_at_most(request: Request, limit_bytes: int, limit_name: str) -> bytes:
    too_large = f"The body is larger than the limit of {limit_bytes:,} bytes ({limit_name})."
    if int(request.headers.get("content-length", 0)) > limit_bytes:
        raise ProblemError(413, too_large)
    chunks, size = [], 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit_bytes:
            raise ProblemError(413, too_large)
        chunks.append(chunk)
    return b"".join(chunks)


def parse_json(body: bytes, settings: Settings) -> object:
    return read_json(body, settings.max_json_depth, variable("max_json_depth"))


def checked(model: type[Model], raw: object) -> Model:
    value, faults = validate(model, raw)
    if value is None:
        raise InputError(faults)
    return value


def read_query(request: Request, model: type[Model]) -> Model:
    counts = Counter(name for name, _ in request.query_params.multi_items())
    value, faults = validate(model, dict(request.query_params))
    faults += [
        Fault(pointer=pointer(name), detail=f"The parameter {name} is given {count} times.")
        for name, count in counts.items()
        if count > 1
    ]
    if value is None or faults:
        raise InputError(faults)
    return value


def json_body(model: type[BaseModel], *, required: bool = True) -> dict[str, Any]:
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    content = {"application/json": {"schema": schema}}
    return {"requestBody": {"required": required, "content": content}}


def file_body(description: str) -> dict[str, Any]:
    content = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
    return {"requestBody": {"required": True, "description": description, "content": content}}


def query_parameters(model: type[BaseModel]) -> dict[str, Any]:
    document = model.model_json_schema()
    parameters = []
    for name, schema in document["properties"].items():
        # A query has no null: a parameter is left out instead.
        for option in schema.pop("anyOf", []):
            if option.get("type") != "null":
                schema.update(option)
        if schema.get("default") is None:
            schema.pop("default", None)
        del schema["title"]
        parameters.append(
            {
                "name": name,
                "in": "query",
                "required": name in document.get("required", []),
                "description": schema.pop("description"),
                "schema": schema,
            }
        )
    return {"parameters": parameters}
