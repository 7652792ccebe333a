"""From files to a feeder document. This runs the engine, so it belongs in the child process."""

import posixpath
from pathlib import Path

from app.formats.opendss import devices
from app.formats.opendss.circuit import PHASE_OF, SQRT3, Circuit, Json
from app.formats.opendss.engine import compile_circuit
from app.formats.opendss.files import Disk, Files, Upload
from app.formats.opendss.findings import Findings
from app.formats.opendss.lines import lines_and_switches, sources
from app.formats.opendss.master import choose_master
from app.formats.opendss.positions import positions
from app.formats.opendss.script import Script
from app.formats.opendss.supply import Supply, find_supply
from app.formats.opendss.transformers import transformers
from app.formats.opendss.values import DataFiles


class Conversion:
    """Vets a circuit's files, and then compiles what passed."""

    def __init__(self, files: Files, master: str, scratch: Path) -> None:
        self._findings = Findings()
        self._data = DataFiles(files, scratch)
        self._script = Script(files, self._data, self._findings)
        self._script.read(master)
        self._findings.stop_on_faults()

    @classmethod
    def of_upload(cls, data: bytes, master: str | None, scratch: Path) -> "Conversion":
        upload = Upload(data)
        chosen = choose_master(upload, master)
        conversion = cls(upload, chosen, scratch)
        for path in upload.paths:
            if path not in conversion._script.paths and path.lower().endswith(".dss"):
                conversion._findings.note(
                    f"The master is {posixpath.basename(chosen)}, which does not include {{}}. "
                    "To start from another file, give master=PATH.",
                    path,
                )
        return conversion

    @classmethod
    def of_master(cls, path: Path, scratch: Path) -> "Conversion":
        return cls(Disk(), path.as_posix(), scratch)

    def run(self) -> Json:
        """Return the `feeder`, its `warnings`, and OpenDSS's voltages to check it by."""
        findings = self._findings
        circuit = compile_circuit(self._script.commands, self._data.true_names, findings)
        supply = find_supply(circuit, findings)
        feeder = _feeder(circuit, supply, findings)
        findings.stop_on_faults()
        reference = [
            (bus, PHASE_OF[node], abs(volts) * SQRT3 / (1000 * supply.nominal_kv[bus]))
            for (bus, node), volts in circuit.reference_volts.items()
            if node in supply.phases(bus)
        ]
        return {"feeder": feeder, "warnings": findings.warnings(), "reference_v_pu": reference}


def _feeder(circuit: Circuit, supply: Supply, findings: Findings) -> Json:
    lines, line_switches = lines_and_switches(circuit, supply, findings)
    units, unit_switches, cores = transformers(circuit, supply, findings)
    placed = positions(circuit, findings)
    return {
        "name": circuit.name,
        "frequency_hz": circuit.frequency_hz,
        "sources": sources(circuit, supply, findings),
        "buses": [
            {"id": bus, "nominal_kv": kv, **placed.get(bus, {})}
            for bus, kv in supply.nominal_kv.items()
        ],
        "lines": lines,
        "transformers": units,
        "switches": line_switches + unit_switches,
        "shunts": devices.shunts(circuit, supply, findings) + cores,
        "loads": devices.loads(circuit, supply, findings),
        "inverters": devices.inverters(circuit, supply, findings),
    }
