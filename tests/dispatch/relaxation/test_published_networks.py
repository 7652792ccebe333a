"""The semidefinite relaxation on networks that were not made for it."""

import pytest

from tests.dispatch.relaxation.gaps import PUBLISHED


# The European LV feeder's bound is set beside IPOPT's optimum in tests/formats/opendss.
@pytest.mark.parametrize(
    "name", ["case33bw, ties closed", "CIGRE MV, ties closed", "IEEE 13", "IEEE 123"]
)
def test_the_bound_is_valid_and_close(name):
    posed = PUBLISHED[name]()
    incumbent = posed.recover()
    bound = posed.bound(incumbent)
    assert incumbent.feasible
    assert incumbent.setpoints.selected.any()
    assert (bound.report.kind, bound.report.solver, bound.warnings) == ("sdp", "clarabel", [])
    assert 0.99 * incumbent.cost <= bound.value < incumbent.cost
