"""Running vetted commands in OpenDSS, and reading the circuit out of it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from app.formats.opendss.audit import NAMED
from app.formats.opendss.circuit import SQRT3, Circuit, Element, Node, Reference
from app.formats.opendss.findings import Findings
from app.formats.opendss.script import Command
from app.formats.opendss.stated import Stated
from app.formats.opendss.vocabulary import CLASSES_IF_DISABLED

_WINDINGS = "conns kvs kvas taps %rs xscarray %noloadloss %imag normhkva leadlag xrconst basefreq "
_PROPERTIES = {
    "vsource": "basekv pu angle frequency sequence",
    "line": "length units switch linecode geometry spacing normamps",
    "transformer": _WINDINGS + "ppm_antifloat xfmrcode",
    "autotrans": _WINDINGS + "ppm_antifloat",
    "capacitor": "conn kv normamps",
    "reactor": "normamps",
    "load": "conn kv kvar model status zipv cvrwatts cvrvars vminpu vmaxpu vlowpu vminnorm",
    "generator": "conn kv kw pf kvar kva model status maxkvar minkvar vminpu vmaxpu",
    "pvsystem": "conn kv pmpp %pmpp kva pf kvar kvarmax kvarmaxabs %pminnovars %pminkvarmax "
    "%cutout varfollowinverter wattpriority vminpu vmaxpu",
    "storage": "conn kv vminpu vmaxpu",
}
_STATED = {"normamps", "normhkva", "maxkvar", "minkvar", "cuf", "cmatrix", *NAMED}
_DEFAULT_NORMAMPS = 400.0
_CONTROLS = ("regcontrol", "capcontrol", "storagecontroller")
_DUPLICATE, _CONTROLS_UNSETTLED = 266, 485
_POSITION_COMMANDS = ("buscoords", "latlongcoords", "setbusxy", "interpolate")


def compile_circuit(
    commands: list[Command], true_names: Callable[[str], str], findings: Findings
) -> Circuit:
    """Run the commands, solve if they leave the circuit unsolved, and return what results."""
    engine = _compiled(commands, true_names, findings)
    if late := _late_frequency(engine, commands):
        findings.note(
            f"{late.where}: the base frequency is set after the source is made, so OpenDSS solves "
            "this only when it is run a second time. It was read as on that second run."
        )
        engine = _compiled([late, *commands], true_names, findings)
    circuit = engine.ActiveCircuit
    if not circuit.Solution.Converged:
        circuit.Solution.MaxIterations = 500
        _run(engine, Command("solve", "Solving"), true_names, findings)
    if not circuit.Solution.Converged:
        findings.refuse("OpenDSS's own power flow of this circuit does not converge.")
    findings.stop_on_faults()
    return _read_circuit(engine, commands, findings)


def _compiled(commands: list[Command], true_names: Callable[[str], str], findings: Findings) -> Any:
    engine = _new_engine()
    for command in _completed(commands):
        _run(engine, command, true_names, findings)
    if not engine.NumCircuits:
        findings.refuse("The script defines no circuit: it has no `New Circuit.NAME`.")
    findings.stop_on_faults()
    return engine


def _late_frequency(engine: Any, commands: list[Command]) -> Command | None:
    """Return the command that left the source at another frequency than the circuit's."""
    circuit = engine.ActiveCircuit
    if not circuit.Vsources.First or circuit.Vsources.Frequency == circuit.Solution.Frequency:
        return None
    setting = (c for c in reversed(commands) if c.text.startswith("set defaultbasefrequency="))
    return next(setting, None)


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
    stated = Stated(commands, _STATED)
    _add_line_facts(circuit, elements, stated)
    references = _references(engine, elements)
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
        listed_bases_kv=list(circuit.Settings.VoltageBases) if _sets_bases(commands) else [],
        positions=positions,
        solved_volts=solved_volts,
        references=references,
        stated=stated,
        voltage_band_pu={
            field: getattr(circuit.Settings, option)
            for field, option in (("v_min_pu", "NormVminpu"), ("v_max_pu", "NormVmaxpu"))
            if option.lower() in stated.options
        },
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
    elif kind in ("storage", "generator"):
        element.results = dict(zip(("kw", "kvar"), active.TotalPowers, strict=True))
    return element


def _add_line_facts(circuit: Any, elements: list[Element], stated: Stated) -> None:
    """Complete what lines inherit, and blank the ratings that are only OpenDSS's defaults."""
    units: dict[str, str] = {}
    for element in elements:
        if element.kind == "line" and element.word("units") == "none" and element.word("linecode"):
            if (code := element.word("linecode")) not in units:
                circuit.SetActiveClass("LineCode")
                circuit.ActiveClass.Name = code
                units[code] = circuit.ActiveDSSElement.Properties("units").Val
            element.properties["units"] = units[code]
        if "normamps" in element.properties and not _has_rating(element, stated):
            element.properties["normamps"] = "0"


def _has_rating(element: Element, stated: Stated) -> bool:
    return stated.has(element.label, "normamps") or (
        element.kind == "line"
        and (
            element.number("normamps") != _DEFAULT_NORMAMPS
            or bool(element.word("geometry") or element.word("spacing"))  # wires have no default
            or stated.has(f"linecode.{element.word('linecode')}", "normamps")
        )
    )


def _references(engine: Any, elements: list[Element]) -> list[Reference]:
    """Solve with the controls stopped, and with all but the loads at a constant power.

    Storage, and generators that give no output, take their power from here.
    """
    circuit, text = engine.ActiveCircuit, engine.Text
    text.Command = "set controlmode=off maxiterations=100"
    for kind in ("storage", "generator", "pvsystem"):
        text.Command = f"batchedit {kind}..* vminpu=1e-6 vmaxpu=1e6 balanced=no"
    inverters = [element for element in elements if element.is_inverter]
    for inverter in inverters:
        circuit.Disable(inverter.label)
    references = [Reference("with no generation", {}, _solved_volts(circuit))]
    for element in elements if references[0].volts else ():
        if element.kind in ("storage", "generator") and not element.is_inverter:
            element.results = _powers(circuit, element.label)
    if not inverters:
        return references
    for inverter in inverters:
        _run_at_rating(circuit, inverter)
    volts = _solved_volts(circuit)
    output_kw = {i.label: -_powers(circuit, i.label)["kw"] for i in inverters if volts}
    return [*references, Reference("with every inverter at its rating", output_kw, volts)]


def _run_at_rating(circuit: Any, inverter: Element) -> None:
    circuit.Enable(inverter.label)
    circuit.SetActiveElement(inverter.label)
    kva = inverter.properties["kva"]
    settings = {"model": "1", "status": "fixed", "forceon": "yes", "kw": kva, "pf": "1"}
    if inverter.kind == "pvsystem":
        settings = {"model": "1", "limitcurrent": "no", "irradiance": "1", "pmpp": kva}
        settings |= {"%pmpp": "100", "%cutin": "0", "%cutout": "0", "pf": "1"}
    for name, value in settings.items():
        circuit.ActiveCktElement.Properties(name).Val = value


def _solved_volts(circuit: Any) -> dict[Node, complex]:
    from dss import DSSException

    # Rounding moves an unearthed network's voltages by more than the tightest of these.
    for tolerance_pu in (1e-9, 1e-6):
        circuit.Solution.Tolerance = tolerance_pu
        try:
            circuit.Solution.Solve()
        except DSSException:
            return {}
        if circuit.Solution.Converged:
            return _volts(circuit)
    return {}


def _powers(circuit: Any, label: str) -> dict[str, float]:
    circuit.SetActiveElement(label)
    return dict(zip(("kw", "kvar"), circuit.ActiveCktElement.TotalPowers, strict=True))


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
