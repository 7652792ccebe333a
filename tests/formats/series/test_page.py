"""The manual's page on series."""

import json

from app.formats.series.options import SeriesOptions
from tests.docs import blocks
from tests.formats.series.reading import BERLIN, read
from tests.inputs import ROOT


def test_the_example():
    series, warnings = read(blocks("series.md", "csv")[0], **BERLIN)
    assert series.model_dump(mode="json", exclude_defaults=True) == json.loads(
        blocks("series.md", "json")[0]
    )
    assert warnings == []


def test_every_parameter_is_described():
    page = (ROOT / "docs" / "series.md").read_text(encoding="utf-8")
    assert [name for name in SeriesOptions.model_fields if f"| `{name}` |" not in page] == []
