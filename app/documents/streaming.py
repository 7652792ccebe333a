"""Documents too large to hold: lists whose items are made only as they are written."""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar, cast

from pydantic import BaseModel

# A list of up to this many values is simply made.
MOST_VALUES_HELD = 10_000

Item = TypeVar("Item", bound=BaseModel)


class _Streamed(Generic[Item]):
    def __init__(self, make: Callable[[], Iterator[Item]]) -> None:
        self._make = make

    def __iter__(self) -> Iterator[Item]:
        return self._make()


def streamed(make: Callable[[], Iterator[Item]], values: int) -> list[Item]:
    """Return a list of about so many `values`, or if they are many a stand-in that only iterates.

    Put it in a document with `model_copy`, and write that with `json_chunks`.
    """
    return list(make()) if values <= MOST_VALUES_HELD else cast(list[Item], _Streamed(make))


def json_chunks(document: BaseModel) -> Iterator[bytes]:
    later = {name: value for name, value in document if isinstance(value, _Streamed)}
    yield document.model_dump_json(exclude=set(later)).encode()[:-1]
    for name, items in later.items():
        yield b',"%s":[' % name.encode()
        for at, item in enumerate(items):
            yield b"," * (at > 0)
            yield from json_chunks(item)
        yield b"]"
    yield b"}"
