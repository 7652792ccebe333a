from app.report import awards
from tests.formats.exports.procurements import procurement


def test_where_cells_are_too_many_each_shows_the_strongest_of_its_intervals(monkeypatch):
    monkeypatch.setattr(awards, "MOST_CELLS", 3)
    bought = [{"pv-1": (0, kvar)} for kvar in (1, -5, 0, 0, 2)]
    feeder, request, _, result = procurement(bought)
    (heat,) = awards.heat_maps(result, awards.contracts(feeder, request, result), "both")
    assert heat.paths == {"m5": "M0 0h2", "p2": "M4 0h1"}
