"""Splitting a script into the parameters that OpenDSS would see, and writing them back.

Only what is needed to vet a command. What the values mean is left to the engine.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_WORD = re.compile(r"(?:[^ \t,=!/]+|/(?!/))*")
# Nearly every parameter is a bare `name=value`, which one match reads as the two tokens would.
_BARE = r"""([^ \t,=!/(\[{"'][^ \t,=!/]*)"""
_BARE_PAIR = re.compile(rf"{_BARE}={_BARE}(?:[ \t]+(?![ \t,=])|\Z)")
_BLANKS = re.compile(r"[ \t]*")


class Parameter(NamedTuple):
    """`name=value`, or a value alone. OpenDSS evaluates arithmetic only in a quoted value."""

    name: str
    value: str
    quoted: bool = False


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank or a comment, with its number."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def parameters(line: str) -> Iterator[Parameter]:
    """Yield the parameters of one line, empty ones included."""
    line = line.strip(" \t")
    position = 0
    while position < len(line):
        if pair := _BARE_PAIR.match(line, position):
            position = pair.end()
            yield Parameter(pair[1], pair[2])
            continue
        name = ""
        value, quoted, position, delimiter = _token(line, position, " ")
        if delimiter == "=":
            name = value
            value, quoted, position, _ = _token(line, position, "=")
        yield Parameter(name, value, quoted)


def written(parameter: Parameter) -> str:
    """Return text that OpenDSS reads back as exactly this one parameter."""
    name, value, quoted = parameter
    if quoted or value[:1] in _CLOSERS or _skip(_WORD, value, 0) < len(value):
        opener = next((o for o, closer in _CLOSERS.items() if closer not in value), None)
        if opener is None:
            raise ValueError("A value holds every kind of quote.")
        value = opener + value + _CLOSERS[opener]
    return f"{name}={value}" if name else value


def _token(line: str, start: int, delimiter: str) -> tuple[str, bool, int, str]:
    """Return a token, whether it was quoted, where the next starts and what ended this one."""
    closer = _CLOSERS.get(line[start : start + 1])
    if closer:
        end = line.find(closer, start + 1)
        end = len(line) if end < 0 else end
        text, position = line[start + 1 : end], min(end + 1, len(line))
    else:
        position = _skip(_WORD, line, start)
        text = line[start:position]
        if line.startswith(("!", "//"), position):
            return text, False, len(line), "!"
        delimiter = line[position : position + 1].strip() or " "
    # After a quoted value OpenDSS does not look past blanks for a comma.
    if delimiter == " ":
        position = _skip(_BLANKS, line, position)
    if line.startswith((",", "="), position):
        delimiter = line[position]
        position += 1
    return text, closer is not None, _skip(_BLANKS, line, position), delimiter


def _skip(pattern: re.Pattern[str], line: str, start: int) -> int:
    match = pattern.match(line, start)
    return match.end() if match else start
