"""The tables of a `to_json` file, as plain data. Nothing that the file names is ever imported."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from app.documents.document import LARGEST_NUMBER
from app.documents.faults import Fault, InputError, pointer
from app.documents.json_body import parse_json, read_json
from app.documents.text import quoted, refusal
from app.documents.wording import listed, shown

Item = dict[str, Any]
"""An element of the feeder document that is being written."""

# pandapower's own stand-in for no limit is 1e9 MW.
_NO_LIMIT = 1e6
_ADVICE = "Send a file that pandapower.to_json wrote."
_OTHER_FORMATS = {
    b"\x80": "a pickle",
    b"PK": "a workbook or a zip archive",
    b"SQLite": "an SQLite database",
    b"gAAAA": "encrypted",
    b"\x1f\x8b": "gzip-compressed",
}


class Findings:
    """What is wrong with a file, and what was approximated, with like warnings gathered in one."""

    def __init__(self) -> None:
        self.faults: list[Fault] = []
        self._notes: dict[str, list[str]] = defaultdict(list)

    def note(self, text: str, subject: str = "") -> None:
        """Record a warning. Its `{}` stands for all the subjects that it was recorded for."""
        self._notes[text].append(subject)

    def raise_faults(self) -> None:
        if self.faults:
            raise InputError({(f.pointer, f.detail): f for f in self.faults}.values())

    def warnings(self) -> list[str]:
        return [
            text.replace("{}", listed(list(dict.fromkeys(subjects))))
            for text, subjects in self._notes.items()
        ]


@dataclass(frozen=True)
class Record:
    """One row of a table. A bad cell is recorded as a fault, so that all are reported at once."""

    table: str
    index: int
    cells: dict[str, object]
    findings: Findings
    origin: "Record | None" = None
    """The file's own element, if this row stands for a part of it."""
    part: str = ""

    def derived(self, table: str, index: int, cells: Item, part: str) -> "Record":
        return Record(table, index, cells, self.findings, self, part)

    @property
    def id(self) -> str:
        return f"{self.origin.id}-{self.part}" if self.origin else f"{self.table}-{self.index}"

    @property
    def name(self) -> str | None:
        name = self.cells.get("name")
        if not isinstance(name, str | int | float) or name != name:
            return None
        return str(name).replace("\x00", "\ufffd")[:500] or None

    @property
    def identity(self) -> Item:
        return {"id": self.id, "name": self.name}

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def refuse(self, problem: str, column: str | None = None) -> None:
        if self.origin:
            self.origin.refuse(problem)
            return
        label = f"{self.id} ({quoted(self.name)})" if self.name else self.id
        where = pointer(self.table, self.index, *([column] if column else []))
        self.findings.faults.append(Fault(pointer=where, detail=f"{label} {problem}"))

    def note(self, text: str) -> None:
        self.findings.note(text, self.id)

    def optional(self, column: str) -> float | None:
        """Return a number, or None where the column is absent or the cell is NaN."""
        value = self.cells.get(column)
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return None
        number = _as_number(value)
        if number is None:
            self.refuse(f"has {shown(value)} as `{column}`, which is not a usable number.", column)
        return number

    def number(self, column: str, default: float | None = None) -> float:
        """Return a number that the element needs. The default is for a table without the column."""
        if default is not None and column not in self.cells:
            return default
        before = len(self.findings.faults)
        number = self.optional(column)
        if number is None and len(self.findings.faults) == before:
            self.refuse(f"has no value for `{column}`.", column)
        return 1.0 if number is None else number

    def positive(self, column: str, default: float | None = None) -> float:
        number = self.number(column, default)
        if number < 1e-12:
            self.refuse(f"has `{column}` {number:g}, which must be greater than 0.", column)
            return 1.0
        return number

    def limits(self, low: str, high: str) -> tuple[float, float]:
        """Return a stated range, with an infinity for an end that is missing or stands for none."""
        least, most = (self._limit(column) for column in (low, high))
        if least is not None and most is not None and least > most:
            self.refuse(f"has `{low}` {least:g}, which is above its `{high}` {most:g}.", low)
        return -math.inf if least is None else least, math.inf if most is None else most

    def _limit(self, column: str) -> float | None:
        value = self.cells.get(column)
        if isinstance(value, int | float) and abs(value) >= _NO_LIMIT:
            return None
        return self.optional(column)

    def whole(self, column: str, default: int | None = None) -> int:
        number = self.number(column, default)
        if number != int(number):
            self.refuse(f"has `{column}` {number:g}, which must be a whole number.", column)
        return int(number)

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column)
        if value is None or value != value:
            return default
        if value not in (True, False):
            self.refuse(f"has {shown(value)} as `{column}`, which must be true or false.", column)
        return bool(value)

    def text(self, column: str) -> str:
        value = self.cells.get(column)
        return value if isinstance(value, str) else ""


def _as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if abs(number) <= LARGEST_NUMBER else None


def unwrapped(value: Any) -> Any:
    """Return what is inside the envelope in which pandapower names an object's class."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    inner = value["_object"]
    if isinstance(inner, str) and inner.lstrip().startswith(("{", "[")):
        return parse_json(inner)
    return inner.lower() == "true" if inner in ("True", "False", "true", "false") else inner


class NetworkFile:
    """A network's tables. Each is parsed only when asked for, so profiles and results never are."""

    def __init__(self, data: bytes) -> None:
        for start, kind in _OTHER_FORMATS.items():
            if data.startswith(start):
                raise refusal(f"The file is {kind}, not JSON. {_ADVICE}")
        net = read_json(data)
        # json.dump of the text that to_json returned wraps it once more.
        net = unwrapped(parse_json(net) if isinstance(net, str) else net)
        if isinstance(net, dict) and "buses" in net:
            raise refusal(
                "This is a VoltReserve feeder, not a pandapower file: it needs no import."
            )
        if not isinstance(net, dict) or "bus" not in net:
            raise refusal(f"The JSON has no `bus` table, so it is no pandapower network. {_ADVICE}")
        self._net: dict[str, Any] = net
        self._tables: dict[str, list[Record]] = {}
        self._by_index: dict[str, dict[int, Record]] = {}
        self.findings = Findings()
        scalars = {key: unwrapped(net[key]) for key in ("name", "f_hz", "sn_mva") if key in net}
        self.settings = Record("net", 0, scalars, self.findings)
        options = unwrapped(net.get("user_pf_options"))
        options = {k: unwrapped(v) for k, v in options.items()} if isinstance(options, dict) else {}
        self.options = Record("user_pf_options", 0, options, self.findings)
        self.version = self._version()

    def _version(self) -> tuple[int, int]:
        texts = [str(unwrapped(self._net.get(key))) for key in ("version", "format_version")]
        found = [re.match(r"(\d{1,3})\.(\d{1,3})", text) for text in texts]
        versions = [(int(match[1]), int(match[2])) for match in found if match]
        if not versions or not 2 <= min(versions)[0] <= 3:
            raise refusal(
                f"The file's pandapower version is {quoted(texts[0])}, and 2.x and 3.x are read. "
                "Load it in pandapower 3 and save it again.",
                "#/version",
            )
        return min(versions) if min(versions)[0] == 2 else versions[0]

    def tables_with(self, column: str) -> list[str]:
        """Return the tables that declare this column, without parsing any."""
        return [
            name
            for name, table in self._net.items()
            if isinstance(table, dict)
            and isinstance(table.get("dtype"), dict)
            and column in table["dtype"]
        ]

    def row(self, table: str, index: int) -> Record | None:
        if table not in self._by_index:
            self._by_index[table] = {row.index: row for row in self.table(table)}
        return self._by_index[table].get(index)

    def table(self, name: str) -> list[Record]:
        if name not in self._tables:
            try:
                rows = _rows(unwrapped(self._net[name])) if name in self._net else []
            except (InputError, AttributeError, LookupError, TypeError, ValueError, OverflowError):
                raise refusal(
                    f"The table {quoted(name)} is damaged. {_ADVICE}",
                    pointer(name),
                ) from None
            self._tables[name] = [
                Record(name, index, cells, self.findings) for index, cells in rows
            ]
        return self._tables[name]


def _rows(frame: Any) -> list[tuple[int, dict[str, object]]]:
    """Read a data frame in pandas' `split` form, or in the `columns` form of pandapower 2.0."""
    if "data" in frame and "columns" in frame:
        indices = frame["index"]
        cells = [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]]
    else:
        indices = list(dict.fromkeys(index for column in frame.values() for index in column))
        cells = [{name: column.get(index) for name, column in frame.items()} for index in indices]
    return list(zip(map(int, indices), cells, strict=True))
