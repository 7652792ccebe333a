"""The document that `app.grid.summary` fills in."""

from pydantic import BaseModel, ConfigDict


class FeederSummary(BaseModel):
    """A feeder's size, and a power flow with its loads as given and its inverters at peak."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    name: str
    """The feeder's name."""
    buses: int
    """Number of buses, but for `internal` ones."""
    lines: int
    """Number of lines."""
    transformers: int
    """Number of transformers. The arms around a star point count as one."""
    loads: int
    """Number of loads."""
    inverters: int
    """Number of inverters."""
    radial: bool
    """False if it has a ring, or a path between two sources."""
    unbalanced: bool
    """Whether its phases are solved apart."""
    load_kw: float
    """The loads' active power, in kW."""
    load_kvar: float
    """The loads' reactive power, in kvar."""
    peak_kw: float
    """The inverters' peak power, in kW."""
    rating_kva: float
    """The inverters' ratings, in kVA."""
    v_min_pu: float | None
    """The lowest voltage of any bus, per unit. Null if the power flow diverges."""
    v_max_pu: float | None
    """The highest voltage of any bus, per unit. Null if the power flow diverges."""
    max_loading_percent: float | None
    """The highest loading, in percent. Null if nothing is rated or the power flow diverges."""
    losses_kw: float | None
    """Losses in lines and transformers, in kW. Null if the power flow diverges."""
