"""The per-unit models of lines and transformers, in stacks of one shape."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from app.grid.arrays import Indices
from app.grid.bulk import alike
from app.grid.feeder.document import PHASES, Line, Transformer
from app.grid.feeder.topology import Link, carries_phases
from app.grid.feeder.windings import MultiwindingTransformer, Winding
from app.grid.network.branches.multiwinding import multiwinding_model, rated_coil_currents_pu
from app.grid.network.branches.two_ports import (
    LOOSELY_EARTHED_PU,
    Bases,
    Side,
    TwoPort,
    conductor_rating_kva,
    line_form,
    line_two_ports,
    stack_of,
    transformer_two_port,
    two_sides,
)

_NAMES = {"id", "name", "hv_bus", "lv_bus", "bus", "end_bus"}
_LISTS = {"phases", "windings", "x_percent", "between"}
_NUMBERS_OF = {
    kind: attrgetter(*(kind.model_fields.keys() - _NAMES - _LISTS))
    for kind in (Transformer, MultiwindingTransformer, Winding)
}
_Unit = tuple[TwoPort, list[Side], TwoPort | None]


@dataclass(frozen=True)
class Models:
    """A stack of models, each over the terminals of its link's `sides`."""

    places: Indices  # among the links
    model: TwoPort
    sides: list[Side]
    linearised_as: TwoPort | None = None  # where `model` is too ill-conditioned for a solver


def branch_models(
    links: Sequence[Link], nominal_kv: Mapping[str, float], bases: Bases
) -> Iterator[Models]:
    forms = (line_form(it.element) if isinstance(it.element, Line) else None for it in links)
    for places in alike(forms):
        own = [links[at] for at in places]
        build = _lines if isinstance(own[0].element, Line) else _transformers
        for models in build(own, nominal_kv, bases):
            yield replace(models, places=np.array(places)[models.places])


def _lines(links: list[Link], nominal_kv: Mapping[str, float], bases: Bases) -> Iterator[Models]:
    lines = [link.element for link in links if isinstance(link.element, Line)]
    kv = [(nominal_kv[line.from_bus], nominal_kv[line.to_bus]) for line in lines]
    live = carries_phases(lines[0])
    base_ohm = np.array([bases.impedance_ohm(near if live else far) for near, far in kv])
    model = line_two_ports(lines, base_ohm, bases)
    if not live:
        # A neutral may be shared by two voltage levels.
        ratio = np.array([near / far for near, far in kv])[:, None, None]
        model = replace(model, ratio=ratio * model.ratio, shunt_from=ratio**2 * model.shunt_from)
    yield Models(np.arange(len(links)), model, two_sides(model))


def _transformers(
    links: list[Link], nominal_kv: Mapping[str, float], bases: Bases
) -> Iterator[Models]:
    """A feeder has many transformers, but few designs, and each design is worked out once."""
    designs = alike(_design(link, nominal_kv) for link in links)
    units = [_transformer(links[places[0]], nominal_kv, bases) for places in designs]
    shapes = ((m.shape, *(s.across.shape for s in sides), not loose) for m, sides, loose in units)
    for members in alike(shapes):
        which = np.repeat(np.arange(len(members)), [len(designs[at]) for at in members])
        models, sides, loose = zip(*(units[at] for at in members), strict=True)
        yield Models(
            np.concatenate([designs[at] for at in members]),
            stack_of(models).take(which),
            [stack_of(side).take(which) for side in zip(*sides, strict=True)],
            loose[0] and stack_of(loose).take(which),
        )


def _design(link: Link, nominal_kv: Mapping[str, float]) -> Hashable:
    """Return all that a transformer's model depends on."""
    unit = link.element
    if isinstance(unit, Transformer):
        levels_kv = nominal_kv[unit.hv_bus], nominal_kv[unit.lv_bus]
        return _NUMBERS_OF[Transformer](unit), len(unit.phases or PHASES), levels_kv
    assert isinstance(unit, MultiwindingTransformer)
    windings = [
        (
            _NUMBERS_OF[Winding](winding),
            nominal_kv[winding.bus],
            nominal_kv[winding.end_bus or winding.bus],
            *[terminals.index(end) for coil in coils for end in coil],
        )
        for winding, coils, terminals in zip(unit.windings, link.coils, link.sides, strict=True)
    ]
    return _NUMBERS_OF[MultiwindingTransformer](unit), *unit.x_percent, *windings


def _transformer(link: Link, nominal_kv: Mapping[str, float], bases: Bases) -> _Unit:
    unit = link.element
    if isinstance(unit, MultiwindingTransformer):
        return *multiwinding_model(unit, link, nominal_kv), None
    assert isinstance(unit, Transformer)
    levels_kv = nominal_kv[unit.hv_bus], nominal_kv[unit.lv_bus]
    model, loose = transformer_two_port(unit, *levels_kv, bases), None
    if model.conductors == 3 and (unit.hv_winding, unit.lv_winding) != ("wye", "wye"):
        loose = transformer_two_port(unit, *levels_kv, bases, LOOSELY_EARTHED_PU)
    return model, two_sides(model), loose


def rated_currents_pu(link: Link, nominal_kv: Mapping[str, float], bases: Bases) -> list[float]:
    """Return each side's rated current, or nothing for a line with no rating."""
    element = link.element
    if isinstance(element, MultiwindingTransformer):
        return rated_coil_currents_pu(element, nominal_kv)
    from_kv, to_kv = nominal_kv[link.buses[0]], nominal_kv[link.buses[1]]
    if not isinstance(element, Line):
        rating_kva = conductor_rating_kva(element, bases) * element.derating
        return [rating_kva * from_kv / element.hv_kv, rating_kva * to_kv / element.lv_kv]
    if element.max_current_a is None:
        return []
    most_a = element.max_current_a * element.parallel
    return [most_a / bases.current_a(from_kv), most_a / bases.current_a(to_kv)]
