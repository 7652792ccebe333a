"""Which columns hold values, in what unit, and whose they are."""

from dataclasses import dataclass, replace

from app.documents.text import quoted
from app.formats.series import headers
from app.formats.series.layout import Layout
from app.formats.series.numbers import is_missing, reading
from app.formats.series.options import SeriesOptions
from app.formats.series.table import HEAD_ROWS
from app.formats.series.times import Times


@dataclass(frozen=True)
class ValueColumn:
    index: int
    name: str
    unit: str | None


@dataclass(frozen=True)
class Columns:
    values: list[ValueColumn]
    names: int | None
    """The column that names the series of each row, in a long table."""
    units: int | None
    """The column that gives the unit of each row."""


def read_columns(
    layout: Layout, times: Times, options: SeriesOptions, warnings: list[str]
) -> Columns:
    free = [k for k in range(len(layout.header.cells)) if k not in times.columns]
    filled = {k: [cell for cell in layout.cells(k) if not is_missing(cell)] for k in free}
    units = next((k for k in free if filled[k] and _holds_units(layout, k, filled[k])), None)
    free = [k for k in free if k != units]
    names = _name_column(layout, times, free, filled, options.name_column)
    if options.value_column is not None:
        kept = [layout.column_named(options.value_column, "value_column")]
    else:
        kept = _power_columns(layout, [k for k in free if k != names], filled, warnings)
    values = _headed(layout, kept, options.unit, warnings)
    if units is None:
        values = _with_default_units(layout, values, filled, options.unit, warnings)
    return Columns(values, names, units)


def _holds_units(layout: Layout, column: int, cells: list[str]) -> bool:
    distinct = set(cells)
    # A status column may be all W, for "wahrer Wert".
    headed = {"unit", "units", "uom", "einheit", "eenheid", "unite", "unidad", "unita"}
    if distinct == {"W"} and headed.isdisjoint(headers.words(layout.header.cell(column))):
        return False
    return all(headers.unit_named(cell) for cell in distinct)


def _is_numeric(cells: list[str]) -> bool:
    head = cells[:HEAD_ROWS]
    return 2 * sum(reading(cell) is not None for cell in head) >= len(head)


def _name_column(
    layout: Layout, times: Times, free: list[int], filled: dict[int, list[str]], asked: str | None
) -> int | None:
    if asked is not None:
        return layout.column_named(asked, "name_column")
    stamps = [(clock.wall, clock.offset) for clock in times.clocks]
    distinct = len(set(stamps))
    ranks = {}
    for k in free:
        title = layout.header.cell(k)
        headed = headers.is_name(title) and not headers.heading(title).unit
        if not filled[k] or len(free) == 1:
            continue
        numeric = _is_numeric(filled[k])
        if numeric and not (headed and all(map(str.isdigit, filled[k]))):
            continue
        pairs, names = len(set(zip(stamps, layout.cells(k), strict=True))), len(set(filled[k]))
        parts_rows = pairs > distinct and (names < len(stamps) or distinct == 1)
        if (parts_rows and ((headed and not numeric) or pairs >= 1.3 * distinct)) or (
            headed and names == 1 and not numeric
        ):
            ranks[k] = (pairs, headed, -names, -k)
    return max(ranks, key=lambda k: ranks[k], default=None)


def _power_columns(
    layout: Layout, free: list[int], filled: dict[int, list[str]], warnings: list[str]
) -> list[int]:
    kept, left_out = [], []
    for k in free:
        title = layout.header.cell(k)
        if not title and not filled[k]:
            continue
        if reason := _why_not_power(title, layout.cells(k), filled[k], len(free) > 1):
            left_out.append(f"{layout.label(k)} ({reason})")
        else:
            kept.append(k)
    listed = ", ".join(left_out[:20]) + (" and more" if len(left_out) > 20 else "")
    if not kept:
        found = f" Left out: {listed}." if left_out else ""
        raise layout.rows[0].refusal(
            f"no column holds a power or an energy.{found} If the columns were not told apart, "
            "pass `separator`."
        )
    if left_out:
        warnings.append(f"Left out: {listed}.")
    return kept


def _why_not_power(title: str, cells: list[str], filled: list[str], has_others: bool) -> str | None:
    unit = headers.heading(title).unit
    if unit is None and filled and (first := reading(filled[0])):
        unit = first.unit
    if unit and unit not in headers.KILO:
        return f"its unit is {quoted(unit)}"
    if headers.is_meter_reading(title):
        return "meter readings, not energy per interval"
    if not any(cells) and has_others:
        return "empty"
    if unit is None and filled and not any(map(reading, filled[:HEAD_ROWS])):
        return f"text such as {quoted(filled[0], 20)}"
    if has_others and headers.is_counter(title) and _counts(cells):
        return "it numbers the rows"
    return None


def _counts(cells: list[str]) -> bool:
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    numbers = set(map(int, cells))
    return max(numbers) - min(numbers) == len(numbers) - 1 and (len(numbers) > 1 or len(cells) == 1)


def _headed(
    layout: Layout, kept: list[int], asked: str | None, warnings: list[str]
) -> list[ValueColumn]:
    """Give each column its name, and the unit that its header states."""
    found = {k: headers.heading(layout.header.cell(k)) for k in kept}
    all_alike = len({heading.unit for heading in found.values()}) == 1
    all_named = all(heading.unit for heading in found.values())
    values = []
    taken: dict[str, int] = {}
    for k, (name, unit, doubtful) in found.items():
        title = layout.header.cell(k)
        if doubtful and not (asked == unit or (asked is None and (all_alike or all_named))):
            name, unit = title, None
        elif doubtful and asked is None and unit != "kW":
            warnings.append(f"{quoted(title)} was read as a column in {unit}. If not, pass `unit`.")
        if not title:
            name = f"column {k + 1}"
            warnings.append(f"Column {k + 1} has no header, so it is named {quoted(name)}.")
        if name in taken:
            raise layout.header.refusal(
                f"columns {taken[name] + 1} and {k + 1} are both named {quoted(name)}. "
                "Rename one, or pass `value_column`."
            )
        taken[name] = k
        values.append(ValueColumn(k, name, unit))
    if asked and (own := [value for value in values if value.unit not in (None, asked)]):
        warnings.append(
            f"`unit={asked}` was not used where the header gives a unit, as in "
            f"{layout.label(own[0].index)}."
        )
    return values


def _with_default_units(
    layout: Layout,
    values: list[ValueColumn],
    filled: dict[int, list[str]],
    asked: str | None,
    warnings: list[str],
) -> list[ValueColumn]:
    """Give a unit to the columns that state none: the caller's, the title's, or kW."""

    def in_cells(value: ValueColumn) -> str | None:
        first = next(filter(None, map(reading, filled.get(value.index, []))), None)
        return first.unit if first else None

    values = [replace(value, unit=value.unit or in_cells(value)) for value in values]
    bare = [value for value in values if value.unit is None]
    if bare and asked is None:
        titled = {unit for title in layout.titles for unit in headers.units_in(title)}
        label = layout.label(bare[0].index)
        energy = [value for value in bare if headers.is_energy(value.name)]
        if len(titled) > 1 or (energy and not titled):
            cause = "the titles name several" if titled else "it may hold energy"
            raise layout.header.refusal(
                f"{layout.label((energy or bare)[0].index)} names no unit, and {cause}. "
                "Pass `unit`: W, kW, MW, Wh, kWh or MWh."
            )
        if titled:
            asked = titled.pop()
            warnings.append(
                f"The unit {asked} was taken from a title. If it is wrong, pass `unit`."
            )
        elif any(value.unit not in (None, "kW") for value in values):
            warnings.append(f"Unlike others, {label} names no unit. It was read as kW; see `unit`.")
    return [replace(value, unit=value.unit or asked) for value in values]
