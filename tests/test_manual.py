"""The README's walk-through and the engine's pages, run as they are printed."""

import ast
import json
import re
import shutil

import pytest

from tests.api.test_docs import run_examples
from tests.dispatch.procure import engine_for, total
from tests.docs import blocks
from tests.feeders import PAPER_UNCERTAINTY, request
from tests.inputs import ROOT
from tests.servers import client, embedded_server

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_readme_procures_with_a_guarantee():
    with embedded_server() as url, client(url) as http:
        state, risk, report_url = run_examples(PAGES[0].read_text(), ROOT, API=url)
        assert "fishbone-20" in http.get(report_url).raise_for_status().text
    assert state == "succeeded"
    assert ast.literal_eval(risk)["upper_bound"] <= 0.01


def test_the_feeder_page_and_the_risk_page_make_a_procurement():
    feeder, risk = (json.loads(blocks(page, "json")[0]) for page in ("feeder.md", "risk.md"))
    engine = engine_for(feeder, request(uncertainty=PAPER_UNCERTAINTY, risk=risk))
    interval = engine.solve(0)
    assert engine.grid.feeder.unbalanced
    assert interval.status == "solved"
    assert total(interval, "selected") > 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_readme_lists_the_page_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
