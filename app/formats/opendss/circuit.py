"""A compiled circuit as plain data, in OpenDSS's terms."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from app.grid.arrays import Complexes

SQRT3 = math.sqrt(3)
PHASE_OF = {1: "a", 2: "b", 3: "c"}
EARTH = 0
Node = tuple[str, int]
Json = dict[str, Any]


@dataclass
class Element:
    label: str
    """`Class.name`, as messages call it."""
    buses: list[str]
    """One per terminal."""
    nodes: list[list[int]]
    """Per terminal and conductor."""
    phases: int
    opened: list[list[bool]]
    """Per terminal and phase conductor."""
    properties: dict[str, str]
    admittance: Complexes
    """The primitive admittance matrix in siemens, with every conductor closed."""
    results: dict[str, float] = field(default_factory=dict)
    """What the file's solution computed for it."""

    @cached_property
    def kind(self) -> str:
        return self.label.partition(".")[0].lower()

    @cached_property
    def name(self) -> str:
        return self.label.partition(".")[2].lower()

    def word(self, name: str) -> str:
        return self.properties[name].lower()

    def words(self, name: str) -> list[str]:
        return self.word(name).strip("[]").replace(",", " ").split()

    def number(self, name: str) -> float:
        return float(self.properties[name])

    def numbers(self, name: str) -> list[float]:
        return [float(word) for word in self.words(name)]

    def conducts(self, conductor: int) -> bool:
        return not any(terminal[conductor] for terminal in self.opened)


@dataclass(frozen=True)
class Circuit:
    name: str
    frequency_hz: float
    generation_multiplier: float
    elements: list[Element]
    """The enabled elements that carry power."""
    base_kv: dict[str, float]
    """Each bus's voltage base, line to line, or 0 where the files set none."""
    positions: dict[str, tuple[float, float]]
    solved_volts: dict[Node, complex]
    """The file's own solution."""
    reference_volts: dict[Node, complex]
    """With controls frozen, load bands widened and no generation. Empty if that diverges."""

    def of_kind(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]


def tidy(value: float) -> float:
    """Drop the last digits of a value that was worked back from an admittance matrix."""
    return float(f"{value:.11g}") + 0.0
