"""From a master file to the flat list of commands that the engine may be given.

The engine never sees the user's text. Includes are followed here, and each command is written
anew with full names, so that what was vetted is what runs.
"""

import posixpath
import re
from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from app.documents.text import quoted, refusal
from app.formats.opendss.findings import Findings
from app.formats.opendss.script import vocabulary as allowed
from app.formats.opendss.script.files import BadReference, Files, MissingFile, as_text
from app.formats.opendss.script.syntax import Parameter, parameters, statements
from app.formats.opendss.script.values import (
    DataFiles,
    Refused,
    Variables,
    named,
    plain,
    vetted_property,
)
from app.formats.opendss.script.vocabulary import vocabulary

MOST_LINES = 500_000
MOST_CHARACTERS = 48 * 2**20
MOST_DEPTH = 32
MOST_PARAMETERS = 5_000
# Reading a file again costs this many times over, which ends exponential includes early.
_REPEAT_COST = 20
# A NUL would end the command on its way into the engine, so DEL stands in for it.
_NUL_LETTER = "\x7f"
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f]")


class Command(NamedTuple):
    text: str
    where: str
    """The file and line that it came from."""


def find_script(files: Files, folder: str, reference: str) -> str:
    """Return the script that `Redirect reference` means. `.dss` may be left out."""
    path = files.locate(folder, reference)
    try:
        return files.find(path)
    except MissingFile:
        if "." in posixpath.basename(path):
            raise
        return files.find(path + ".dss")


class Script:
    """Follows a master as OpenDSS would, and keeps what passes the allow-lists."""

    def __init__(self, files: Files, data: DataFiles, findings: Findings) -> None:
        self.commands: list[Command] = []
        self.paths: set[str] = set()
        self._files, self._data, self._findings = files, data, findings
        self._variables = Variables()
        self._reading: list[str] = []
        self._folder = self._where = self._active = ""
        self._lines_left, self._characters_left = MOST_LINES, MOST_CHARACTERS
        self._handlers: dict[str, Callable[[str, list[Parameter]], None]] = {
            **dict.fromkeys(("new", "edit", "batchedit"), self._define),
            **dict.fromkeys(("more", "m", "~"), self._continue),
            **dict.fromkeys(("redirect", "compile"), self._include),
            **dict.fromkeys(("set", "solve", "solveall"), self._set),
            **dict.fromkeys(("select", "?"), self._select),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            **dict.fromkeys(("buscoords", "latlongcoords"), self._positions),
            **dict.fromkeys(allowed.PLAIN_COMMANDS, self._pass),
            "cd": self._change_folder,
        }

    def read(self, path: str) -> None:
        """Append the commands of one file and of all that it includes."""
        text, assumed_encoding = as_text(self._files.read(path))
        self._charge(path, text)
        self._reading.append(path)
        self._folder = posixpath.dirname(path)
        for number, line in statements(text):
            where = self._where = f"{path}, line {number}"
            if assumed_encoding and not line.partition("!")[0].isascii():
                self._findings.note("Not UTF-8, so read as Windows-1252: {}.", path)
            if "\x00" in line.partition("!")[0]:
                self._findings.note(
                    "OpenDSS reads a NUL byte as one more letter of its word, and so does the "
                    "import. Check what that makes of {}.",
                    where,
                )
            try:
                self._statement(line.replace("\x00", _NUL_LETTER))
            except (Refused, BadReference) as reason:
                self._findings.refuse(f"{where}: {reason}")
        self._reading.pop()

    def _charge(self, path: str, text: str) -> None:
        if "\x00" in text and len(_CONTROL.findall(text.replace("\n", ""))) > 2 + len(text) / 50:
            raise refusal(f"{quoted(path, 200)} is not a text file: it holds NUL bytes.")
        cost = _REPEAT_COST if path in self.paths else 1
        self.paths.add(path)
        self._lines_left -= cost * (text.count("\n") + 1)
        self._characters_left -= cost * len(text)
        if min(self._lines_left, self._characters_left) < 0:
            raise refusal(
                f"At {quoted(path, 200)} the script is too long, or includes the same files too "
                f"often. The limit is {MOST_LINES:,} lines and {MOST_CHARACTERS >> 20} MiB."
            )

    def _statement(self, line: str) -> None:
        first, *rest = islice(parameters(line), MOST_PARAMETERS + 1)
        if len(rest) == MOST_PARAMETERS:
            raise Refused(f"The line has more than {MOST_PARAMETERS:,} parameters.")
        if first.name:
            target, _, name = first.name.rpartition(".")
            if target:
                self._activate(target)
            self._continue("more", self._given([first._replace(name=name, quoted=True), *rest]))
            return
        word = self._variables.expand(first).value
        verb = vocabulary().commands.resolve(word)
        if verb in allowed.SKIPPED_COMMANDS:
            self._findings.note("Commands that only report were skipped: {}.", _spelt(verb))
        elif verb == "var":
            for parameter in rest:
                self._variables.define(parameter)
        elif verb in self._handlers:
            self._handlers[verb](verb, self._given(rest))
        elif verb:
            raise Refused(f"The command {_spelt(verb)} is not allowed in an import. Remove it.")
        elif word:
            raise Refused(f"{quoted(word)} is not an OpenDSS command.")

    def _given(self, found: list[Parameter]) -> list[Parameter]:
        """Return the parameters that OpenDSS would use: it stops at the first empty one."""
        given = list(takewhile(lambda p: p.value, map(self._variables.expand, found)))
        if any(parameter.value for parameter in found[len(given) :]):
            self._findings.note(
                "OpenDSS ignores what follows an empty value, and so does the import: {}.",
                self._where,
            )
        if any(_CONTROL.search(parameter.value) for parameter in given):
            raise Refused("A value holds a control character.")
        return given

    def _emit(self, *words: str) -> None:
        self.commands.append(Command(" ".join(filter(None, words)), self._where))

    def _activate(self, target: str) -> None:
        """Make `class.name` the element that `~` continues. The class may be the last one."""
        kind, dot, name = target.partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], target
        self._active = f"{kind.lower()}.{name}"

    def _define(self, verb: str, given: list[Parameter]) -> None:
        if not given or not "object".startswith(given[0].name.lower()):
            raise Refused(f"{_spelt(verb)} must be followed by Class.Name.")
        self._activate(given[0].value)
        target = plain(Parameter("", self._active))
        if self._active.startswith("circuit."):
            self._active = "vsource.source"
            if verb != "new":
                return
        kind = self._active.partition(".")[0]
        if kind not in allowed.CLASSES | allowed.CLASSES_IF_DISABLED:
            raise Refused(f"{quoted(given[0].value)} is not of a class that can be imported.")
        self._emit(verb, target, *self._properties(given[1:]))

    def _continue(self, _verb: str, given: list[Parameter]) -> None:
        if not self._active:
            raise Refused("There is no element for this line to continue.")
        self._define("edit", [Parameter("", self._active), *given])

    def _properties(self, given: list[Parameter]) -> Iterator[str]:
        kind = self._active.partition(".")[0]
        for parameter in named(given, vocabulary().properties[kind], self._active):
            yield vetted_property(kind, parameter, self._folder, self._data, self._findings)

    def _include(self, verb: str, given: list[Parameter]) -> None:
        if not given:
            return
        path = find_script(self._files, self._folder, given[0].value)
        if path in self._reading:
            raise Refused(f"{quoted(path, 200)} includes itself.")
        if len(self._reading) >= MOST_DEPTH:
            raise Refused(f"Files include each other more than {MOST_DEPTH} deep.")
        before = self._folder
        self.read(path)
        self._folder = posixpath.dirname(path) if verb == "compile" else before

    def _set(self, verb: str, given: list[Parameter]) -> None:
        for option in named(given, vocabulary().options, "the options"):
            self._option(option)
        if verb != "set":
            self._emit("solve")

    def _option(self, option: Parameter) -> None:
        name, value = option.name, option.value.lower()
        if name in allowed.PLAIN_OPTIONS:
            self._emit("set", plain(option))
        elif name == "datapath":
            self._change_folder("cd", [option])
        elif name in ("object", "element"):
            self._activate(option.value)
        elif name in ("class", "type"):
            self._active = f"{value}."
        elif name == "mode":
            if not "snapshot".startswith(value):
                self._findings.note(
                    "The circuit was solved as a snapshot, with no load shapes, in place of "
                    "the solution mode {}.",
                    value,
                )
        elif name in allowed.FIXED_OPTIONS and allowed.FIXED_OPTIONS[name].startswith(value):
            return
        elif name in allowed.FIXED_OPTIONS or name in allowed.REFUSED_OPTIONS:
            raise Refused(f"Set {name}={quoted(option.value)} is not allowed. Remove it.")
        else:
            self._findings.note("Options that do not change a snapshot were skipped: {}.", name)

    def _select(self, verb: str, given: list[Parameter]) -> None:
        if given:
            self._activate(given[0].value.rpartition(".")[0] if verb == "?" else given[0].value)

    def _clear(self, _verb: str, _given: list[Parameter]) -> None:
        self._active = ""
        self._emit("clear")

    def _positions(self, verb: str, given: list[Parameter]) -> None:
        if not given:
            raise Refused(f"{_spelt(verb)} must be followed by a file name.")
        try:
            self._emit(verb, plain(Parameter("", self._data.copy(self._folder, given[0].value))))
        except MissingFile:
            self._findings.note("The file of bus positions is missing: {}.", given[0].value)

    def _pass(self, verb: str, given: list[Parameter]) -> None:
        self._emit(verb, *map(plain, given))

    def _change_folder(self, _verb: str, given: list[Parameter]) -> None:
        if given:
            self._folder = self._files.locate(self._folder, given[0].value)


def _spelt(verb: str) -> str:
    commands = vocabulary().commands
    return commands.spelt[commands.names.index(verb)]
