"""Which form the relaxation takes. It loads no solver, so the API may ask too."""

from typing import Literal

from app.procurement.terms import SolverOptions

RelaxationKind = Literal["socp", "sdp"]


def relaxation_kind(radial: bool, unbalanced: bool, options: SolverOptions) -> RelaxationKind:
    """Return `socp` on a balanced radial feeder unless `sdp` is asked for, and `sdp` elsewhere."""
    return "socp" if radial and not unbalanced and options.relaxation != "sdp" else "sdp"
