"""Network files in formats that are not read: which one it is, and the way in."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from app.documents.faults import InputError
from app.documents.text import marked_encoding, refusal

_SAVE = "Save the result with pandapower.to_json, and import that file as pandapower."
# Each format's name, what its text holds near the start, and its way in.
_FORMATS = (
    (
        "a CIM (CGMES) model",
        r"\A<.*?iec\.ch/TC57/",
        "Convert it with `from pandapower.converter.cim.cim2pp.from_cim import from_cim`. Give it "
        f"every profile and the boundary set, and cgmes_version='3.0' for CGMES 3. {_SAVE}",
    ),
    (
        "a MATPOWER case",
        r"\AMATLAB \d\.\d MAT-file|^[ \t]*(function[ \t]+mpc|mpc\.(baseMVA|bus))[ \t]*=",
        "Convert it with `from pandapower.converter.matpower import from_mpc`, which needs the "
        f"package matpowercaseframes for a .m file. {_SAVE}",
    ),
    (
        "a PowerFactory DGS export",
        r"^\$\$(General|Elm\w+);|\A<.*?[<\"]ElmTerm\b|\A\{.*?\"ElmTerm\"\s*:",
        "With the project in PowerFactory, convert it with "
        f"`from pandapower.converter.powerfactory import from_pfd`. {_SAVE} "
        "Without PowerFactory, ask for a CGMES export, which pandapower converts by itself.",
    ),
    (
        "a power-grid-model dataset",
        r"\A\{.*?\"(is_batch|u_rated)\"\s*:|\A.{0,60}is_batch.{0,20}attributes",
        "power-grid-model-io converts from pandapower but not back, so import the pandapower "
        "network that it came from. If there is none, write its nodes, lines, transformers, loads "
        "and generators as a feeder document, or build them with pandapower's create functions.",
    ),
)
_HEAD_BYTES = 2**18
_MOST_ENTRIES = 20
_LARGEST_INNER_ZIP_BYTES = 2**23
_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


@contextmanager
def naming_foreign_format(data: bytes) -> Iterator[None]:
    """Where a reader refuses a file in one of these formats, say that in place of its faults."""
    try:
        yield
    except InputError:
        for head in _heads(data):
            text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")
            for name, signature, way_in in _FORMATS:
                if re.search(signature, text, re.MULTILINE | re.DOTALL):
                    verb = "holds" if data.startswith(b"PK") else "is"
                    raise refusal(f"The file {verb} {name}, which is not read. {way_in}") from None
        raise


def _heads(data: bytes, levels: int = 2) -> Iterator[bytes]:
    """Yield the start of a file, or of the files in a zip. CGMES comes as a zip of zips."""
    if not (data.startswith(b"PK") and levels):
        yield data[:_HEAD_BYTES]
        return
    with suppress(*_DAMAGED), zipfile.ZipFile(io.BytesIO(data)) as archive:
        # An OpenDSS circuit may have its exports beside it, and its own faults come first.
        if any(name.lower().endswith(".dss") for name in archive.namelist()):
            return
        # Only these two are inflated no further than they are read.
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        entries = [e for e in archive.infolist() if e.file_size and e.compress_type in plain]
        for entry in entries[:_MOST_ENTRIES]:
            inner = levels > 1 and entry.filename.lower().endswith(".zip")
            with archive.open(entry) as stream:
                content = stream.read(_LARGEST_INNER_ZIP_BYTES if inner else _HEAD_BYTES)
            yield from _heads(content, levels - 1)
