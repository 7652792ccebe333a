"""Point forecasts of PV and load, as users send them."""

from pydantic import ConfigDict, Field

from app.documents.document import Document, Id, NonNegative, Number, Rating, Text

# Far more than any feeder has. It bounds the work that a mapping by id can cause.
MOST_DEVICES = 100_000


class Capacity(Document):
    """What a series' column is divided by, to make a profile of it."""

    capacity_kw: Rating | None = None
    """The capacity in kW of the site that the series is of."""
    capacity_column: Text | None = None
    """The series' column that holds that capacity row by row, in place of `capacity_kw`."""


class PvForecast(Capacity):
    """Available PV power. For each inverter `kw` wins over `series_id`, and that over `profile`."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"profile": [0.7, 0.8], "kw": {"pv-3": [4.1, 4.6]}}]}
    )

    profile: list[NonNegative] | None = None
    """Per interval, a fraction of each inverter's `peak_kw`."""
    kw: dict[Id, list[NonNegative]] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per inverter id, the available power in kW in each interval."""
    series_id: Id | None = None
    """A stored series in kW, its columns named by inverter id or name. It is resampled."""
    total_column: Text | None = None
    """The series' column that holds all inverters' total in kW, to share out by `peak_kw`."""
    profile_column: Text | None = None
    """The series' column that, over the capacity, is the `profile`. It may be of any plant."""


class LoadForecast(Capacity):
    """Consumption. For each load `kw` wins over `series_id`, then `profile`, then the feeder's."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"profile": [0.9, 1.0], "kw": {"load-3": [2.5, 0.4]}}]}
    )

    profile: list[Number] | None = None
    """Per interval, a factor on `p_kw` and `q_kvar` of each load that is not `fixed`."""
    kw: dict[Id, list[Number]] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per load id, the active power in kW in each interval."""
    kvar: dict[Id, list[Number]] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per load id, the reactive power in kvar in each interval. Default: its power factor holds."""
    series_id: Id | None = None
    """A stored series in kW or kvar, its columns named by load id or name. It is resampled."""
    total_column: Text | None = None
    """The series' column with the total in kW of the loads not `fixed`, to share out by `p_kw`."""
    profile_column: Text | None = None
    """The series' column that, over the capacity, is the `profile`."""
