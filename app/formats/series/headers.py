"""What headers and titles say: units, zones, and the part that a column plays.

The words are English, German, Dutch, French, Spanish and Italian.
"""

import re
import unicodedata
from datetime import tzinfo
from typing import NamedTuple

from app.formats.series.options import DateOrder, Edge, zone_named

KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "GW": 1e6, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3, "GWh": 1e6}
_UNITS = {unit.lower(): unit for unit in KILO} | {
    prefix + word + plural: letter + unit
    for prefix, letter in (("", ""), ("kilo", "k"), ("mega", "M"))
    for word, unit in (("watt", "W"), ("watthour", "Wh"), ("watt hour", "Wh"), ("watt-hour", "Wh"))
    for plural in ("", "s")
}
_UNIT = r"(?:[kmg]?wh?|(?:kilo|mega)?watt(?:[ -]?hour)?s?)"
_OTHER_UNIT = re.compile(
    r"[km]?varh?|[km]?vah?|[km]wp|(?-i:Wp)|kv|hz|%|°\s?[cf]?|deg ?[cf]|m/s|km/h|hpa"
    r"|p\.?u\.?|(?-i:mWh?)"
    r"|(?:[km]?wh?|j)\s?/\s?(?:m[2²]|m\^2|kwp)|(?:eur|ct|usd|gbp|chf|[€$£])(?:\s?/\s?\w+)?",
    re.IGNORECASE,
)
_BRACKET = re.compile(r"\s*[\[({]([^\[\](){}]*)[\])}]")
_SUFFIX = re.compile(rf"(?:\s+in\s+|\s*[,/]\s*|\s+-\s+|[\s_.-]+)({_UNIT})$", re.IGNORECASE)
_INSIDE = re.compile(r"(?<![a-z\d/])(?<!\d )([kmg]wh?|wh)(?![a-z\d]|\s?/\s?m)", re.IGNORECASE)
_CAMEL = re.compile(r"(?<=[a-z])(kWh?|KWh?|Kwh?|MWh?|Mwh?)$")

_START = {"start", "starting", "from", "begin", "beginning", "von", "ab", "beginn", "anfang", "van"}
_START |= {
    "debut",
    "inicio",
    "desde",
    "inizio",
    "starttime",
    "startzeit",
    "startdatum",
    "starttijd",
}
_END = {"end", "ending", "to", "until", "till", "bis", "ende", "tot", "eind", "einde", "fin"}
_END |= {"hasta", "fine", "endtime", "enddate", "endzeit", "enddatum", "eindtijd", "einddatum"}
_TIME = re.compile(
    r"time|date|datum|zeit|tijd|stamp|epoch|unix|period|fecha|\b(ts|t|dt|mtu|data)\b"
)
_ISSUED = {"issue", "issued", "created", "creation", "updated", "published", "run", "erstellt"}
_NAME = {"id", "name", "site", "inverter", "plant", "asset", "meter", "ean", "mpan", "series"}
_NAME |= {"variable", "location", "station", "system", "device", "sgen", "anlage", "zahler"}
_NAME |= {"zahlpunkt", "standort", "wechselrichter", "malo", "naam", "nom", "nombre", "nome"}
_ENERGY = {"energy", "yield", "energie", "ertrag", "arbeit", "energia", "opbrengst"}
_READING = re.compile(r"cumulative|kumuliert|zahlerstand|meterstand")
_COUNTER = re.compile(r"|#|no\.?|nr\.?|row|index|id|pos|position|ptu|isp|period|unnamed: ?\d+")
_REGIONS = {
    r"CET ?/ ?CEST|MEZ ?/ ?MESZ": "Europe/Brussels",
    r"EET ?/ ?EEST": "Europe/Helsinki",
    r"WET ?/ ?WEST": "Europe/Lisbon",
}


class Heading(NamedTuple):
    name: str
    """The header without its unit."""
    unit: str | None = None
    """A key of `KILO`, or the unit of some other quantity."""
    doubtful: bool = False
    """The unit may belong to the name, as in "Roof W" and "Park 2 MW"."""


def plain(text: str) -> str:
    """Return text in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text.lower())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words(text: str) -> list[str]:
    return re.findall(r"[a-z]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def unit_named(text: str) -> str | None:
    """Return the unit, of power, energy or anything else, that `text` consists of."""
    text = text.strip("[](){} ").removeprefix("in ")
    if _OTHER_UNIT.fullmatch(text):
        return text
    if re.fullmatch(r"[kmg]?wh\s?/\s?h", text, re.IGNORECASE):
        return _UNITS[text.lower().split("h")[0]]
    return _UNITS.get(re.sub(r"[ _]?(?:ac|el)$|\s?/\s?(?:\d+ ?min|interval)$", "", text.lower()))


def heading(header: str) -> Heading:
    """Split a header such as `pv-1 [W]`, `pv_kw` or `Energie in kWh` into name and unit."""
    for bracket in _BRACKET.finditer(header):
        if unit := unit_named(bracket[1]):
            name = header[: bracket.start()] + header[bracket.end() :]
            return Heading(name.strip(" _") or header, unit)
    if unit := unit_named(header):
        return Heading(header, unit)
    last = re.split(r"[\s_]", header)[-1]
    # "Roof 10 kWp" is a name with a rating in it, but "load-1 kvar" is reactive power.
    rated = re.search(r"\d\s\S+$", header) and "var" not in last.lower()
    if _OTHER_UNIT.fullmatch(last) and not rated:
        return Heading(header, last)
    if suffix := _SUFFIX.search(header) or _CAMEL.search(header):
        name = header[: suffix.start()]
        rating = re.search(r"(?:^|\s)[\d.,]+$", name) and suffix[0].startswith(" ")
        west = suffix[1].lower() == "w" and len(suffix[0]) == 2
        return Heading(name or header, unit_named(suffix[1]), bool(rating or west))
    if inside := _INSIDE.search(header):
        return Heading(header, unit_named(inside[1]))
    return Heading(header)


def units_in(title: str) -> set[str]:
    """Return the units that a title gives for the table; a rating such as 5 MW is not one."""
    found = re.findall(rf"(?:\bin |[\[(]|(?:unit|einheit)s?\W+)({_UNIT})\b(?!/)", title, re.I)
    return {unit for text in found + _INSIDE.findall(title) if (unit := unit_named(text)) in KILO}


def zone_in(text: str) -> tzinfo | None:
    """Return the zone that a header or a title names beyond doubt."""
    for pattern, region in _REGIONS.items():
        if re.search(pattern, text):
            return zone_named(region)
    names = re.findall(r"[A-Z][a-z]+/[A-Za-z_/-]+", text)
    utc = re.findall(r"(?<![a-z])(?:utc|gmt)(?: ?[+-] ?\d[\d:]*)?(?![a-z]|/)", text, re.IGNORECASE)
    for name in names + [re.sub(" |(?i:^gmt$)", "", name) or "UTC" for name in utc]:
        try:
            return zone_named(name)
        except ValueError:
            continue
    return None


def edge_in(header: str) -> Edge | None:
    found = set(words(header))
    if header.strip() == "HE" or re.search(r"(?:period|interval+|zeit)ende?\b", plain(header)):
        found.add("end")
    start, end = bool(found & _START), bool(found & _END)
    return None if start == end else "start" if start else "end"


def date_order_in(header: str) -> DateOrder | None:
    patterns: dict[DateOrder, str] = {
        "ymd": r"(yy|jj)\Wmm\W(dd|tt)",
        "dmy": r"(dd|tt|jj)\Wmm\W(yy|jj|aa)",
        "mdy": r"mm\Wdd\Wyy",
    }
    return next(
        (order for order, form in patterns.items() if re.search(form, header.lower())), None
    )


def is_time(header: str) -> bool:
    found = words(header)
    only_edge = edge_in(header) and set(found) <= _START | _END | {"interval", "utc", "valid"}
    return bool(_TIME.search(" ".join(found)) or only_edge)


def is_issue_time(header: str) -> bool:
    return not _ISSUED.isdisjoint(words(header))


def is_name(header: str) -> bool:
    """Whether the column may say whose values a row holds: `Site` does, `Site 2` does not."""
    return not _NAME.isdisjoint(words(header)) and not re.search(r"\d", header)


def is_energy(header: str) -> bool:
    return not _ENERGY.isdisjoint(words(header))


def is_meter_reading(header: str) -> bool:
    return bool(_READING.search(plain(header)))


def is_counter(header: str) -> bool:
    return bool(_COUNTER.fullmatch(header.lower()))
