import pytest
from lxml import html

from app.report.page import render_report
from tests.dispatch.storage.days import batteries, day
from tests.report.feeders import procure


def test_the_tables_of_payments_count_the_stores():
    inputs = procure(batteries()[0], day([0.1, 0.95], [1, 1]))
    result, page = inputs[3], html.fromstring(render_report(*inputs))
    assert result.totals.selections and result.intervals[1].storage[-1].payment > 0.05
    for table, column in (("payments", 7), ("intervals", 11)):
        cells = page.xpath(f"//*[@id='{table}']//tbody/tr/td[{column}]/text()")
        assert sum(map(float, cells)) == pytest.approx(result.totals.payments, abs=0.05)
    shifts = page.xpath("//*[@id='intervals']//tbody/tr/td[7]/text()")
    assert sum(map(float, shifts)) == pytest.approx(result.totals.shifted_kwh, abs=0.01)
    assert "kW of storage shifted, for" in page.get_element_by_id("note").text
