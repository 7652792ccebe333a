"""Bodies and query strings, read by the project's own validation and described for OpenAPI.

The framework's parsing would stop at a byte-order mark, let NaN through and run on the event
loop. So routes read for themselves, and declare here what they read.
"""

import re
from collections import Counter
from collections.abc import Collection
from datetime import UTC, datetime
from typing import IO, Annotated, Any, TypeVar

from fastapi import Request
from pydantic import BaseModel, BeforeValidator

from app.api.offload.calls import Call
from app.api.offload.lanes import spool
from app.api.problems import ProblemError
from app.documents.faults import Fault, InputError, pointer
from app.documents.json_body import check_size, json_text, parse_json
from app.documents.validation import validate
from app.settings import Settings, variable

Model = TypeVar("Model", bound=BaseModel)


def _moment(text: str) -> datetime:
    try:
        # A query turns the + of an offset into a space, unless it was escaped.
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d) (?=\d\d:?\d\d$)", "+", text))
    except ValueError:
        moment = None
    if moment is None or (moment.tzinfo is None and len(text) > len("2026-07-15")):
        raise ValueError("Write a date, or a time with its offset, such as 2026-07-15T12:00:00Z")
    return moment.replace(tzinfo=moment.tzinfo or UTC)


Moment = Annotated[datetime, BeforeValidator(_moment)]


async def read_body(request: Request, settings: Settings) -> IO[bytes]:
    """Return the body as a file, whatever type it claims. Stop as soon as it passes the limit."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        detail = "Send the file's own bytes as the body, not a form: curl --data-binary @FILE."
        raise ProblemError(415, detail)
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise ProblemError(415, "Send the body uncompressed, with no Content-Encoding.")
    return await read_at_most(request, settings.max_body_bytes, variable("max_body_bytes"))


async def read_at_most(request: Request, limit_bytes: int, limit_name: str) -> IO[bytes]:
    too_large = f"The body is larger than the limit of {limit_bytes:,} bytes ({limit_name})."
    if int(request.headers.get("content-length", 0)) > limit_bytes:
        raise ProblemError(413, too_large)
    body = spool()
    async for chunk in request.stream():
        if body.tell() + len(chunk) > limit_bytes:
            body.close()
            raise ProblemError(413, too_large)
        body.write(chunk)
    return body


def take_json(call: Call) -> object:
    """Parse the call's body, and let go of its bytes first."""
    text, call.body = json_text(call.body), b""
    check_size(text, call.settings.max_json_containers, variable("max_json_containers"))
    return parse_json(text, call.settings.max_json_depth, variable("max_json_depth"))


def checked(model: type[Model], raw: object) -> Model:
    value, faults = validate(model, raw)
    if value is None:
        raise InputError(faults)
    return value


def read_query(request: Request, model: type[Model], repeatable: Collection[str] = ()) -> Model:
    counts = Counter(name for name, _ in request.query_params.multi_items())
    lists = {name: request.query_params.getlist(name) for name in repeatable if name in counts}
    value, faults = validate(model, {**request.query_params, **lists})
    faults += [
        Fault(pointer=pointer(name), detail=f"The parameter {name} is given {count} times.")
        for name, count in counts.items()
        if count > 1 and name not in lists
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
