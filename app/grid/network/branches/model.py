"""The per-unit model of any line or transformer."""

from collections.abc import Mapping
from dataclasses import replace

from app.grid.feeder.document import Line
from app.grid.feeder.topology import Link
from app.grid.feeder.windings import MultiwindingTransformer
from app.grid.network.branches.multiwinding import multiwinding_model, rated_coil_currents_pu
from app.grid.network.branches.two_ports import (
    Bases,
    Side,
    TwoPort,
    conductor_rating_kva,
    line_two_port,
    transformer_two_port,
    two_sides,
)


def branch_model(
    link: Link, nominal_kv: Mapping[str, float], bases: Bases
) -> tuple[TwoPort, list[Side]]:
    """Return the model over the terminals of `link.sides`, and each of those sides."""
    element = link.element
    if isinstance(element, MultiwindingTransformer):
        return multiwinding_model(element, link, nominal_kv)
    from_kv, to_kv = (nominal_kv[bus] for bus in link.buses)
    if not isinstance(element, Line):
        model = transformer_two_port(element, from_kv, to_kv, bases)
    elif link.carries_phases:
        model = line_two_port(element, from_kv, bases)
    else:
        # A neutral may be shared by two voltage levels.
        model, ratio = line_two_port(element, to_kv, bases), from_kv / to_kv
        model = replace(model, ratio=ratio * model.ratio, shunt_from=ratio**2 * model.shunt_from)
    return model, two_sides(model)


def rated_currents_pu(link: Link, nominal_kv: Mapping[str, float], bases: Bases) -> list[float]:
    """Return each side's rated current, or nothing for a line with no rating."""
    element = link.element
    if isinstance(element, MultiwindingTransformer):
        return rated_coil_currents_pu(element, nominal_kv)
    from_kv, to_kv = (nominal_kv[bus] for bus in link.buses)
    if not isinstance(element, Line):
        rating_kva = conductor_rating_kva(element, bases) * element.derating
        return [rating_kva * from_kv / element.hv_kv, rating_kva * to_kv / element.lv_kv]
    if element.max_current_a is None:
        return []
    return [
        element.max_current_a * element.parallel / bases.current_a(kv) for kv in (from_kv, to_kv)
    ]
