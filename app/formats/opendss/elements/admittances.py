"""Each converted element's admittance matrix, against the one that the engine solves with."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from app.formats.opendss.elements.context import Context
from app.formats.opendss.engine.circuit import Element, Json
from app.grid.arrays import Complexes
from app.grid.feeder.document import Line, Transformer
from app.grid.feeder.terminals import EARTH, NEUTRAL, PHASES
from app.grid.feeder.topology import BranchElement, Link, end_buses
from app.grid.feeder.windings import MultiwindingTransformer
from app.grid.network.branches.model import branch_model
from app.grid.network.branches.two_ports import Bases

Terminal = tuple[str, str]  # a bus, and a terminal's name
# Of the largest admittance. OpenDSS adds up to a few millionths, to keep nodes from floating.
AGREEMENT = 2e-5
_BRANCHES: dict[str, type[BranchElement]] = {
    "lines": Line,
    "transformers": Transformer,
    "multiwinding_transformers": MultiwindingTransformer,
}


@dataclass(frozen=True)
class Nodal:
    terminals: list[Terminal]
    siemens: Complexes

    @classmethod
    def of(cls, ends: list[Terminal], siemens: Complexes) -> "Nodal":
        """Join the rows that are at one terminal, and drop those at earth."""
        terminals = list(dict.fromkeys(end for end in ends if end[1] != EARTH))
        return cls(terminals, _onto(terminals, ends, siemens))


def _onto(terminals: list[Terminal], ends: list[Terminal], siemens: Complexes) -> Complexes:
    if terminals == ends:
        return siemens
    incidence = np.array([[end == at for at in terminals] for end in ends], dtype=float)
    return np.asarray(incidence.T @ siemens @ incidence)


def engine_nodal(element: Element, terminals: list[Terminal], context: Context) -> Complexes:
    """Return the engine's matrix between these terminals, with every other node on earth."""
    ends = [(end[0], context.supply.name(end) or EARTH) for end in element.ends]
    return _onto(terminals, ends, element.admittance)


def _branch_nodal(kind: str, part: Json, context: Context) -> Nodal | None:
    """Return None for an element that is at fault, which the feeder's own checks then tell."""
    try:
        element = _BRANCHES[kind].model_validate(part)
        buses = end_buses(element)
        link = Link("line", element, buses, tuple(range(len(buses))))
        nominal_kv = {bus: context.nominal_kv(bus) for bus in buses}
        bases = Bases(context.circuit.frequency_hz, three_phase=True, conductors=3)
        model = branch_model(link, nominal_kv, bases)[0]
        incidence = np.hstack([model.ratio, -model.receiving])
        admittance = incidence.conj().T @ np.linalg.solve(model.impedance, incidence)
    except (ValueError, ZeroDivisionError):
        return None
    count = len(model.shunt_from)
    admittance[:count, :count] += model.shunt_from
    admittance[count:, count:] += model.shunt_to
    ends = [(buses[at], name) for side in link.sides for at, name in side]
    per_root_ohm = np.array([bases.impedance_ohm(nominal_kv[bus]) for bus, _ in ends]) ** -0.5
    return Nodal.of(ends, admittance * np.outer(per_root_ohm, per_root_ohm))


def multiwinding_nodal(part: Json, context: Context) -> Nodal | None:
    return _branch_nodal("multiwinding_transformers", part, context)


def shunt_pairs(part: Json, context: Context) -> list[list[str]]:
    if "between" in part:
        return list(part["between"])
    if part.get("connection") == "delta":
        return [["a", "b"], ["b", "c"], ["c", "a"]]
    if len(part.get("phase", "")) == 2:
        return [list(part["phase"])]
    star = NEUTRAL if context.supply.has_neutral(part["bus"]) else EARTH
    return [[phase, star] for phase in part.get("phase", PHASES)]


def _nodals(kind: str, part: Json, context: Context) -> Iterator[Nodal | None]:
    across = np.array([[1, -1], [-1, 1]], dtype=complex)
    if kind in _BRANCHES:
        yield _branch_nodal(kind, part, context)
    elif kind == "earths":
        ohm = complex(part["r_ohm"], part["x_ohm"])
        yield Nodal.of([(part["bus"], part["terminal"])], across[:1, :1] / ohm) if ohm else None
    elif kind == "shunts":
        pairs, level = shunt_pairs(part, context), context.levels[part["bus"]]
        kva = complex(part.get("p_kw", 0), -part["q_kvar"]) / len(pairs)
        for pair in pairs:
            siemens = kva / (1000 * level.kv_between(*pair) ** 2)
            yield Nodal.of([(part["bus"], name) for name in pair], siemens * across)


def difference(element: Element, context: Context) -> float:
    """Return the largest difference, as a share of the admittances of its two terminals."""
    nodals = [
        n for kind, part in context.parts[element.label] for n in _nodals(kind, part, context)
    ]
    known = [nodal for nodal in nodals if nodal is not None]
    if not known or nodals[0] is None:
        return 0.0
    terminals = list(dict.fromkeys(at for nodal in known for at in nodal.terminals))
    ours = sum(_onto(terminals, nodal.terminals, nodal.siemens) for nodal in known)
    theirs = engine_nodal(element, terminals, context)
    sizes = np.sqrt(np.maximum(np.abs(theirs.diagonal()), 1e-300))
    differences = np.abs(ours - theirs)
    if len(known) < len(nodals):
        # A solid earth has no admittance to compare, and shows only as OpenDSS's megasiemens.
        differences[np.isclose(differences, 1e6, rtol=1e-6)] = 0
    return float((differences / np.outer(sizes, sizes)).max(initial=0.0))


def check_admittances(context: Context) -> None:
    """Name the elements that differ. Open and dead conductors have been told of already."""
    for element in context.circuit.of_kind(
        "line", "reactor", "capacitor", "transformer", "autotrans"
    ):
        whole = all(map(context.supply.name, element.ends)) and not any(
            any(terminal) and not all(terminal) for terminal in element.opened
        )
        if whole and not (share := difference(element, context)) <= AGREEMENT:
            context.findings.note(
                "The admittances of these elements differ from OpenDSS's, so results near them "
                "may too: {}.",
                f"{element.label} (by {100 * share:.2g}%)"
                if math.isfinite(share)
                else element.label,
            )
