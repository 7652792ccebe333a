"""Running vetted commands in OpenDSS, and reading the circuit out of it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from app.formats.opendss.circuit import SQRT3, Circuit, Element, Node
from app.formats.opendss.findings import Findings
from app.formats.opendss.ratings import StatedRatings
from app.formats.opendss.script import Command
from app.formats.opendss.vocabulary import CLASSES_IF_DISABLED

_PROPERTIES = {
    "vsource": "basekv pu angle frequency sequence z1 z2",
    "line": "length units switch linecode geometry spacing normamps",
    "transformer": "conns kvs kvas taps %rs xhl %noloadloss %imag normhkva",
    "capacitor": "",
    "reactor": "",
    "load": "conn kv kvar model status zipv cvrwatts cvrvars vminpu vmaxpu rneut",
    "generator": "conn kw kvar kva model status",
    "pvsystem": "conn pmpp %pmpp kva pf kvar irradiance kvarmax kvarmaxabs",
    "storage": "conn",
}
_CONTROLS = ("regcontrol", "capcontrol", "storagecontroller")
_DUPLICATE, _CONTROLS_UNSETTLED = 266, 485
_POSITION_COMMANDS = ("buscoords", "latlongcoords", "setbusxy", "interpolate")


def compile_circuit(
    commands: list[Command], true_names: Callable[[str], str], findings: Findings
) -> Circuit:
    """Run the commands, solve if they leave the circuit unsolved, and return what results."""
    engine = _new_engine()
    for command in _completed(commands):
        _run(engine, command, true_names, findings)
    if not engine.NumCircuits:
        findings.refuse("The script defines no circuit: it has no `New Circuit.NAME`.")
    findings.stop_on_faults()
    circuit = engine.ActiveCircuit
    if not circuit.Solution.Converged:
        circuit.Solution.MaxIterations = 500
        _run(engine, Command("solve", "Solving"), true_names, findings)
    if not circuit.Solution.Converged:
        findings.refuse("OpenDSS's own power flow of this circuit does not converge.")
    findings.stop_on_faults()
    return _read_circuit(engine, commands, findings)


def _new_engine() -> Any:
    from dss import DSS

    DSS.AllowChangeDir = DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = False
    return DSS.NewContext()


def _completed(commands: list[Command]) -> list[Command]:
    """Add the `CalcVoltageBases` and the last `Solve` that the files leave to the user."""
    verbs = [command.text.partition(" ")[0] for command in commands]
    added = []
    if _sets_bases(commands) and "calcvoltagebases" not in verbs:
        added.append("calcvoltagebases")
    changes = [verb for verb in verbs if verb not in _POSITION_COMMANDS]
    if added or changes[-1:] != ["solve"]:
        added.append("solve")
    if not any(command.text.startswith("new circuit.") for command in commands):
        return commands
    # OpenDSS forgets the positions of buses that it has not yet listed.
    positions = [c for c in commands if c.text.startswith(("buscoords", "latlongcoords"))]
    return [*commands, *(Command(text, "Solving") for text in added), *positions]


def _sets_bases(commands: list[Command]) -> bool:
    return any(command.text.startswith("set voltagebases=") for command in commands)


def _run(
    engine: Any, command: Command, true_names: Callable[[str], str], findings: Findings
) -> None:
    from dss import DSSException

    try:
        engine.Text.Command = command.text
    except DSSException as error:
        number, message = error.args[0], re.sub(r"\s+", " ", true_names(error.args[1])).strip()
        if number == _CONTROLS_UNSETTLED:
            findings.note("The controls do not settle in OpenDSS; their last state is used.")
        elif command.text.startswith(_POSITION_COMMANDS):
            findings.note(f"{command.where}: bus positions were not all read. {message}")
        elif number == _DUPLICATE:
            element = command.text.split()[1]
            findings.refuse(f"{command.where}: {element} is defined twice. Use Edit, or rename it.")
        else:
            findings.refuse(f"{command.where}: OpenDSS says: {message}")


def _read_circuit(engine: Any, commands: list[Command], findings: Findings) -> Circuit:
    circuit = engine.ActiveCircuit
    solved_volts = _volts(circuit)
    elements = _read_elements(circuit, findings)
    _add_line_facts(circuit, elements, StatedRatings(commands))
    _freeze(engine)
    reference_volts = _reference_volts(engine, elements)
    _add_admittances(engine, elements)
    has_bases = _sets_bases(commands) or any(c.text.startswith("setkvbase") for c in commands)
    base_kv, positions = {}, {}
    for bus in circuit.ActiveBus:
        base_kv[bus.Name] = bus.kVBase * SQRT3 if has_bases else 0.0
        if bus.Coorddefined:
            positions[bus.Name] = (bus.x, bus.y)
    return Circuit(
        name=circuit.Name,
        frequency_hz=circuit.Solution.Frequency,
        generation_multiplier=circuit.Solution.GenMult,
        elements=elements,
        base_kv=base_kv,
        positions=positions,
        solved_volts=solved_volts,
        reference_volts=reference_volts,
    )


def _read_elements(circuit: Any, findings: Findings) -> list[Element]:
    elements = []
    active = circuit.ActiveCktElement
    for label in circuit.AllElementNames:
        kind = label.partition(".")[0].lower()
        circuit.SetActiveElement(label)
        if not active.Enabled:
            findings.note("Disabled elements were left out: {}.", label)
        elif kind in CLASSES_IF_DISABLED:
            findings.refuse("Not supported: {}. Remove or disable them.", label)
        elif kind in _CONTROLS:
            findings.note(
                "Regulator taps, capacitors and storage are frozen where the file's own solution "
                "leaves them, and these controls do not act on a dispatch: {}.",
                label,
            )
        elif kind in _PROPERTIES:
            elements.append(_read_element(active, label, kind))
    return elements


def _read_element(active: Any, label: str, kind: str) -> Element:
    terminals, phases = active.NumTerminals, active.NumPhases
    element = Element(
        label=label,
        buses=[bus.partition(".")[0].strip().lower() for bus in active.BusNames],
        nodes=np.reshape(active.NodeOrder, (terminals, -1)).tolist(),
        phases=phases,
        opened=[
            [bool(active.IsOpen(terminal + 1, phase + 1)) for phase in range(phases)]
            for terminal in range(terminals)
        ],
        properties={name: active.Properties(name).Val for name in _PROPERTIES[kind].split()},
        admittance=np.zeros((0, 0), dtype=complex),
    )
    if kind == "pvsystem":
        element.results = dict(zip(active.AllVariableNames, active.AllVariableValues, strict=True))
    elif kind == "storage":
        element.results = _powers(active)
    return element


def _add_line_facts(circuit: Any, elements: list[Element], stated: StatedRatings) -> None:
    """Complete what lines inherit, and blank the ratings that are only OpenDSS's defaults."""
    for element in elements:
        if element.kind == "line":
            if element.word("units") == "none" and element.word("linecode"):
                circuit.SetActiveClass("LineCode")
                circuit.ActiveClass.Name = element.word("linecode")
                element.properties["units"] = circuit.ActiveDSSElement.Properties("units").Val
            if not stated.has_normamps(element):
                element.properties["normamps"] = "0"


def _freeze(engine: Any) -> None:
    """Stop the controls, and let loads and storage keep their models at any voltage."""
    engine.Text.Command = "set controlmode=off tolerance=1e-9 maxiterations=200"
    engine.Text.Command = "batchedit load..* vminpu=0 vlowpu=0 vmaxpu=1000"
    engine.Text.Command = "batchedit storage..* vminpu=0 vmaxpu=1000"


def _reference_volts(engine: Any, elements: list[Element]) -> dict[Node, complex]:
    """Solve with no generation. Storage takes its power from here, where it has no band."""
    from dss import DSSException

    circuit = engine.ActiveCircuit
    for element in elements:
        if element.kind in ("generator", "pvsystem"):
            circuit.Disable(element.label)
    try:
        circuit.Solution.Solve()
    except DSSException:
        return {}
    if not circuit.Solution.Converged:
        return {}
    for element in elements:
        if element.kind == "storage":
            circuit.SetActiveElement(element.label)
            element.results = _powers(circuit.ActiveCktElement)
    return _volts(circuit)


def _powers(active: Any) -> dict[str, float]:
    return dict(zip(("kw", "kvar"), active.TotalPowers, strict=True))


def _add_admittances(engine: Any, elements: list[Element]) -> None:
    circuit = engine.ActiveCircuit
    active = circuit.ActiveCktElement
    for element in elements:
        if any(map(any, element.opened)):
            circuit.SetActiveElement(element.label)
            for terminal in range(len(element.buses)):
                active.Close(terminal + 1, 0)
    engine.Text.Command = "buildy"
    circuit.Solution.BuildYMatrix(2, False)
    for element in elements:
        if element.kind not in ("generator", "pvsystem", "storage"):
            circuit.SetActiveElement(element.label)
            size = sum(map(len, element.nodes))
            element.admittance = np.array(active.Yprim).view(complex).reshape(size, size).T


def _volts(circuit: Any) -> dict[Node, complex]:
    nodes = (name.rpartition(".") for name in circuit.AllNodeNames)
    volts = np.array(circuit.AllBusVolts).view(complex).tolist()
    return {(bus, int(node)): v for (bus, _, node), v in zip(nodes, volts, strict=True)}
