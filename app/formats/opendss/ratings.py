"""Which line ratings the files state. OpenDSS gives every other line 400 A, which is no limit."""

import re

from app.formats.opendss.circuit import Element
from app.formats.opendss.script import Command
from app.formats.opendss.syntax import parameters

DEFAULT_NORMAMPS = 400.0


class StatedRatings:
    """Tells a rating of 400 A that was written from one that was not."""

    def __init__(self, commands: list[Command]) -> None:
        self._stated: set[str] = set()
        defined: list[str] = []
        for command in commands:
            if not re.match(r"(new|edit|batchedit) .?line(code)?\.", command.text):
                continue
            given = parameters(command.text.lower())
            verb, target = next(given), next(given)
            kind, _, name = target.value.partition(".")
            if verb.value == "new":
                defined.append(target.value)
            if not re.search("normamps=|like=", command.text) or not any(
                p.name == "normamps" or (p.name == "like" and f"{kind}.{p.value}" in self._stated)
                for p in given
            ):
                continue
            if verb.value == "batchedit":
                self._stated.update(label for label in defined if _matches(label, kind, name))
            else:
                self._stated.add(target.value)

    def has_normamps(self, line: Element) -> bool:
        return (
            line.number("normamps") != DEFAULT_NORMAMPS
            or bool(line.word("geometry") or line.word("spacing"))  # wires have no default
            or f"line.{line.name}" in self._stated
            or f"linecode.{line.word('linecode')}" in self._stated
        )


def _matches(label: str, kind: str, pattern: str) -> bool:
    its_kind, _, name = label.partition(".")
    try:
        return its_kind == kind and re.search(pattern, name) is not None
    except re.error:
        return False
