"""OpenDSS itself, reading the same files its own way, as the judge of the import."""

import io
import zipfile

import numpy as np
from dss import DSS

from app.formats.opendss.convert import Conversion
from app.formats.opendss.reader import feeder_of
from app.grid.flow.state import feeder_state


class OpenDss:
    """A solved circuit with its controls frozen and every model's voltage band widened."""

    def __init__(self, master):
        DSS.AllowChangeDir = DSS.AllowEditor = False
        self.engine = DSS.NewContext()
        self.run(f'compile "{master}"', "solve")
        self.circuit = self.engine.ActiveCircuit
        self.run(
            "set controlmode=off tolerance=1e-10 maxiterations=200",
            "batchedit load..* vminpu=0 vlowpu=0 vmaxpu=10",
            "batchedit generator..* vminpu=0.1 vmaxpu=10",
            "batchedit pvsystem..* vminpu=0.1 vmaxpu=10",
            "batchedit storage..* vminpu=0.1 vmaxpu=10",
        )

    def run(self, *commands):
        for command in commands:
            self.engine.Text.Command = command

    def solve(self):
        self.circuit.Solution.Solve()
        assert self.circuit.Solution.Converged
        return np.array(self.circuit.AllBusVmagPu)

    def nodes(self):
        names = (name.split(".") for name in self.circuit.AllNodeNames)
        return [(bus, {"1": "a", "2": "b", "3": "c"}.get(node)) for bus, node in names]

    def v_pu(self):
        """Return the voltage of each energised phase."""
        solved = zip(self.nodes(), self.solve(), strict=True)
        return {node: v for node, v in solved if node[1] and v > 0.2}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def files_in(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")}


def imported(upload, scratch, master=None):
    """Import as the child process does, without the second that starting one takes."""
    if isinstance(upload, dict):
        upload = zipped(upload)
    data = upload.encode() if isinstance(upload, str) else upload
    return feeder_of(Conversion.of_upload(data, master, scratch).run())


def largest_difference_pu(feeder, reference):
    ours, theirs = feeder_state(feeder).to_earth_pu, reference.v_pu()
    assert ours.keys() == theirs.keys()
    return max(abs(abs(ours[node]) - theirs[node]) for node in ours)
