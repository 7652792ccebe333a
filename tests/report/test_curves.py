import pytest

from app.report.curves import LEFT, PLOT_WIDTH, panels
from tests.dispatch.curves.bought import certain_morning


def test_each_curve_is_drawn_with_all_of_the_time_spread_along_it():
    feeder, request, _, result = certain_morning()
    drawn = panels(feeder, request, result)
    assert [panel.inverter.id for panel in drawn] == [each.inverter for each in result.curves]
    for plot in (plot for panel in drawn for plot in panel.plots):
        assert sum(stretch.share for stretch in plot.stretches) == pytest.approx(1)
        assert plot.stretches[0].x == LEFT
        assert sum(stretch.width for stretch in plot.stretches) == pytest.approx(PLOT_WIDTH)
    on_slope = sum(interval.curve_use[-1].volt_watt[1] for interval in result.intervals) / 3
    assert drawn[-1].plots[0].stretches[1].share == pytest.approx(on_slope)
    assert 0 < on_slope < 1
