"""The ways in which users say how far reality may be from the forecast."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import ConfigDict, Field, model_validator

from app.documents.document import (
    Document,
    Id,
    NonNegative,
    Number,
    Positive,
    Probability,
    Seed,
    Share,
    Text,
)
from app.forecast.horizon import MOST_INTERVALS, WHOLE
from app.forecast.point.document import MOST_DEVICES, PvForecast

RelativeStd = Annotated[float, Field(strict=True, ge=0, le=3)]
Irradiance = Annotated[float, Field(strict=True, ge=0, le=1600)]
Celsius = Annotated[float, Field(strict=True, ge=-90, le=65)]
CelsiusStd = Annotated[float, Field(strict=True, ge=0, le=20)]
WindSpeed = Annotated[float, Field(strict=True, ge=0, le=100)]
PvScenarios = Annotated[list[list[NonNegative]], Field(max_length=MOST_INTERVALS)]
LoadScenarios = Annotated[list[list[Number]], Field(max_length=MOST_INTERVALS)]


def _example(**fields: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [fields]})


class NoUncertainty(Document):
    """The forecast is taken as certain."""

    model_config = _example(kind="none")

    kind: Literal["none"]
    """The kind of uncertainty."""


class ParametricUncertainty(Document):
    """What the kinds share that yield any number of samples, from correlated normal scores."""

    correlation_length_m: Positive | None = None
    """Two inverters' errors have the correlation exp(−distance / this length in metres)."""
    correlation: Share | None = None
    """One correlation (0 to 1) for every pair of inverters. With neither given it is 1."""
    tail: Annotated[float, Field(strict=True, ge=0, lt=0.5)] = 0.003
    """The probability (0 to 0.5) that is cut from each end of the normal distribution."""
    samples: Annotated[int, Field(strict=True, ge=1, le=1_000_000), WHOLE] = 1000
    """Number of samples that the CVaR is taken over."""
    seed: Seed = 0
    """Seed of the random draws. The same seed gives the same result."""
    load_relative_std: RelativeStd | list[RelativeStd] = 0.0
    """Standard deviation of each load, as a fraction of its forecast; or one per interval."""
    load_reactive_relative_std: RelativeStd | list[RelativeStd] = 0.0
    """The same for a further error in reactive power alone, as a fraction of the forecast kvar."""
    load_correlation: Share = 1.0
    """Correlation (0 to 1) between any two loads' errors. They are independent of the PV's."""

    @model_validator(mode="after")
    def _fill_correlation(self) -> Self:
        # Errors that never cancel are the cautious assumption.
        if self.correlation is None and self.correlation_length_m is None:
            self.correlation = 1.0
        return self


class GaussianUncertainty(ParametricUncertainty):
    """Relative errors from a truncated normal distribution, correlated in space."""

    model_config = _example(kind="truncated_gaussian", relative_std=0.1, correlation_length_m=300)

    kind: Literal["truncated_gaussian"]
    """The kind of uncertainty."""
    relative_std: RelativeStd | list[RelativeStd]
    """Standard deviation before truncation, as a fraction of the forecast; or one per interval."""


class Quantile(PvForecast):
    """The PV power that is not exceeded with the probability `level`."""

    model_config = _example(level=0.9, profile=[0.78, 0.88])

    level: Probability
    """The probability (0 to 1) that the power is at or below these values."""
    column_suffix: Text = ""
    """What follows an inverter's id or name in this level's columns, such as `_p90`."""


class QuantileUncertainty(ParametricUncertainty):
    """A probabilistic forecast, such as P10, P50 and P90."""

    model_config = _example(
        kind="quantiles",
        quantiles=[{"level": 0.1, "profile": [0.6]}, {"level": 0.9, "profile": [0.88]}],
        correlation=0.8,
    )

    kind: Literal["quantiles"]
    """The kind of uncertainty."""
    quantiles: Annotated[list[Quantile], Field(min_length=2, max_length=199)]
    """Two or more levels in any order, each for every inverter."""


class WeatherUncertainty(ParametricUncertainty):
    """A weather forecast with its errors, turned into power from each inverter's `array`."""

    model_config = _example(
        kind="weather",
        latitude=48.1,
        longitude=11.6,
        ghi_w_per_m2=[780],
        air_temperature_c=24,
        irradiance_relative_std=0.12,
    )

    kind: Literal["weather"]
    """The kind of uncertainty."""
    ghi_w_per_m2: list[Irradiance]
    """Per interval, the mean global horizontal irradiance in W/m²."""
    dni_w_per_m2: list[Irradiance] | None = None
    """Per interval, direct normal irradiance in W/m². Default: from the global, by Erbs' model."""
    dhi_w_per_m2: list[Irradiance] | None = None
    """Per interval, diffuse horizontal irradiance in W/m². It goes with `dni_w_per_m2`."""
    air_temperature_c: Celsius | list[Celsius]
    """Air temperature in °C; or one per interval."""
    wind_speed_m_per_s: WindSpeed | list[WindSpeed] = 1.0
    """Wind speed at the panels in m/s; or one per interval."""
    irradiance_relative_std: RelativeStd | list[RelativeStd]
    """Standard deviation of the irradiance, as a fraction of its forecast; or one per interval."""
    temperature_std_c: CelsiusStd | list[CelsiusStd] = 0.0
    """Standard deviation of the air temperature in °C; or one per interval."""
    latitude: Annotated[float, Field(strict=True, ge=-90, le=90)] | None = None
    """The site, in degrees north. Default: the middle of the buses that have a latitude."""
    longitude: Annotated[float, Field(strict=True, ge=-180, le=180)] | None = None
    """The site, in degrees east. Default: the middle of the buses that have a longitude."""
    albedo: Share = 0.25
    """The share (0 to 1) of light that the ground reflects."""
    temperature_coefficient_per_c: Annotated[float, Field(strict=True, ge=-0.01, le=0)] = -0.0037
    """Change of DC power per °C of cell temperature, as a fraction."""
    system_loss_percent: Annotated[float, Field(strict=True, ge=0, lt=100)] = 14.0
    """DC power lost to soiling, shading, mismatch and wiring, in percent."""
    inverter_efficiency: Annotated[float, Field(strict=True, ge=0.5, le=1)] = 0.96
    """The inverters' nominal efficiency (0.5 to 1)."""


class ScenarioUncertainty(Document):
    """Equally likely outcomes. What has no scenarios stays at its forecast."""

    model_config = _example(kind="scenarios", pv_kw={"pv-1": [[3.1, 3.6, 4.0]]})

    kind: Literal["scenarios"]
    """The kind of uncertainty."""
    pv_kw: dict[Id, PvScenarios] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per inverter id, the available power in kW as [interval][scenario]."""
    load_kw: dict[Id, LoadScenarios] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per load id, the active power in kW as [interval][scenario]."""
    load_kvar: dict[Id, LoadScenarios] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per load id, the reactive power in kvar likewise. Default: its power factor holds."""
    seed: Seed = 0
    """Seed of the choice of scenarios that are held out to measure the risk."""


class HistoryUncertainty(Document):
    """Past errors, actual minus forecast. Each row is one moment, and is applied whole."""

    model_config = _example(kind="error_history", unit="relative", pv_total=[-0.12, 0.03, 0.08])

    kind: Literal["error_history"]
    """The kind of uncertainty."""
    unit: Literal["kw", "relative"] = "kw"
    """Whether the errors are in kW, or fractions of the forecast."""
    pv: dict[Id, list[Number]] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per inverter id, its error in each row, in `unit`."""
    pv_total: list[Number] | None = None
    """Per row, the error of all inverters together, in `unit`. kW are shared out by `peak_kw`."""
    load: dict[Id, list[Number]] = Field(default_factory=dict, max_length=MOST_DEVICES)
    """Per load id, its error of active power in each row, in `unit`."""
    load_total: list[Number] | None = None
    """Per row, the error of all loads not `fixed`, in `unit`. kW are shared out by `p_kw`."""
    series_id: Id | None = None
    """A stored series of errors, its columns named by the id or name of inverters and loads."""
    total_column: Text | None = None
    """The series' column to use as `pv_total`."""
    load_total_column: Text | None = None
    """The series' column to use as `load_total`."""
    time_of_day_window_minutes: Annotated[float, Field(strict=True, ge=0, le=720)] | None = None
    """Use only the series' rows within this many minutes of an interval's time of day."""
    seed: Seed = 0
    """Seed of the choice of rows that are held out to measure the risk."""


Uncertainty: TypeAlias = Annotated[
    NoUncertainty
    | GaussianUncertainty
    | ScenarioUncertainty
    | QuantileUncertainty
    | HistoryUncertainty
    | WeatherUncertainty,
    Field(discriminator="kind"),
]
