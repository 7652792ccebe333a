"""The engine's own names for commands, options and properties, and which of them may be used.

Names are lower case here. What no list holds is refused.
"""

import json
from dataclasses import dataclass
from functools import cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that change only the circuit in memory, and take no file and no nested command.
PLAIN_COMMANDS = _words("""
    enable disable open close reset init buildy calcvoltagebases setkvbase makebuslist
    reprocessbuses allocateloads setloadandgenkv setbusxy interpolate remove
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
# Commands that only report, or step through time.
SKIPPED_COMMANDS = _words("""
    show plot export dump visualize summary help about get panel quit fileedit formedit top
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses
    totals totalpowers classes userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues
    varnames variable vdiff nodediff nodelist allpceatbus allpdeatbus di_plot comparecases
    yearlycurves closedi addbusmarker clearbusmarkers rotate uuids giscoords pstcalc relcalc
    exportoverloads exportvviolations calcincmatrix calcincmatrix_o calclaplacian
    refine_buslevels _showcontrolqueue comhelp sample next cleanup finishtimestep updatestorage
    wait
""")
PLAIN_OPTIONS = _words("""
    voltagebases defaultbasefrequency basefrequency frequency earthmodel longlinecorrection
    loadmult genmult year %growth allocationfactors cfactors numallociterations %normal
    controlmode maxcontroliter maxiterations miniterations tolerance algorithm
    normvminpu normvmaxpu emergvminpu emergvmaxpu pricesignal
""")
# These pass only with the value that the import's own power flow implies.
FIXED_OPTIONS = {"loadmodel": "powerflow", "cktmodel": "multiphase"}
REFUSED_OPTIONS = _words("editor")
# Every other option is about reports, plots, time or threads, and never reaches the engine.

CLASSES = _words("""
    vsource line transformer autotrans capacitor reactor load generator pvsystem storage
    linecode linegeometry linespacing wiredata cndata tsdata xfmrcode
    loadshape tshape priceshape growthshape xycurve tcc_curve spectrum
    regcontrol capcontrol invcontrol swtcontrol storagecontroller relay recloser fuse
    monitor energymeter sensor
""")
# These may be defined, so that a disabled one does no harm. An enabled one is refused.
CLASSES_IF_DISABLED = _words("""
    isource vccs fault upfc upfccontrol espvlcontrol gendispatcher indmach012
    expcontrol gicsource gicline gictransformer vsconverter
""")
TEXT_FILE_PROPERTIES = _words("csvfile pqcsvfile")
BINARY_FILE_PROPERTIES = _words("sngfile dblfile")
SKIPPED_PROPERTIES = _words("debugtrace memorymapping")
# Where `Action` is a verb and not a switch's position: the verbs that write no file.
ACTIONS = {
    "loadshape": _words("normalize"),
    "tshape": _words(""),
    "priceshape": _words(""),
    "monitor": _words("clear reset takesample"),
    "energymeter": _words("allocate clear takesample"),
}


class Names:
    """A list of names in the engine's order, which decides what an abbreviation means."""

    def __init__(self, names: list[str]) -> None:
        self.spelt = names
        self.names = [name.lower() for name in names]
        self._index = {
            name[:length]: index
            for index, name in reversed(list(enumerate(self.names)))
            for length in range(1, len(name))
        } | {name: index for index, name in enumerate(self.names)}

    def index(self, word: str) -> int | None:
        """Return the place of the name that `word` is, or else of the first that it starts."""
        return self._index.get(word.lower())

    def resolve(self, word: str) -> str | None:
        """Return that name itself."""
        index = self.index(word)
        return None if index is None else self.names[index]


@dataclass(frozen=True)
class Vocabulary:
    commands: Names
    options: Names
    properties: dict[str, Names]
    """By class."""
    file_properties: frozenset[str]
    """Those whose value the engine opens, as data or as a library of code."""


@cache
def vocabulary() -> Vocabulary:
    """Ask the engine for its names."""
    from dss import DSS
    from dss_python_backend import ffi, lib

    executive = DSS.Executive
    classes = json.loads(ffi.string(lib.DSS_ExtractSchema(ffi.NULL, False)))["classes"]
    return Vocabulary(
        commands=Names([executive.Command(k + 1) for k in range(executive.NumCommands)]),
        options=Names([executive.Option(k + 1) for k in range(executive.NumOptions)]),
        properties={
            kind["name"].lower(): Names([p["name"] for p in kind["properties"]]) for kind in classes
        },
        file_properties=frozenset(
            p["name"].lower()
            for kind in classes
            for p in kind["properties"]
            if "IsFilename" in p["flags"]
        ),
    )
