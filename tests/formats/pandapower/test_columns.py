"""Every column that pandapower defines is used, has no bearing, or is named in a warning."""

import inspect
from importlib import import_module

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteShuntController, DiscreteTapControl
from pandapower.network_structure import get_structure_dict

from app.formats.pandapower import network_file
from app.formats.pandapower.columns import COLUMNS
from tests.formats.pandapower.reference import change, imported, network

# The arguments of the create functions that are no columns.
ARGUMENTS = {"net", "index", "kwargs", "geodata", "coords"}
# Each stands for the columns of all three windings.
PLACEHOLDERS = {"vk0_x", "vkr0_x"}


def pandapower_s_columns(table):
    """Return those of an empty network, of the schema, and of the create functions."""
    schema = getattr(import_module(f"pandapower.network_schema.{table}"), f"{table}_schema")
    creator = f"create_{table.replace('trafo', 'transformer')}"
    functions = [getattr(pp, name, None) for name in (creator, f"{creator}_from_parameters")]
    arguments = {name for f in functions if f for name in inspect.signature(f).parameters}
    return {*get_structure_dict()[table], *schema.columns, *arguments} - ARGUMENTS - PLACEHOLDERS


@pytest.mark.parametrize("table", COLUMNS)
def test_the_list_is_pandapower_s_own(table):
    ours = COLUMNS[table]
    listed = f"{ours.used} {ours.irrelevant} {ours.unfollowed}".split()
    assert sorted(listed) == sorted(pandapower_s_columns(table))


def with_everything():
    """An unbalanced network on which each column that is used comes into play."""
    net = network()
    second = {"side": "lv", "pos": 1, "neutral": 0, "step_percent": 1, "changer_type": "Ratio"}
    change(net.trafo, tap_pos=1, **{f"tap2_{key}": value for key, value in second.items()})
    net.trafo.loc[1] = net.trafo.loc[0]
    change(net.trafo, 1, tap_dependency_table=True, id_characteristic_table=0)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": 1, "voltage_ratio": 1.02, "angle_deg": 0}
        | {"vk_percent": 4, "vkr_percent": 1}
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": [0], "step": 1, "p_mw": 0, "q_mvar": 0.001}
    )
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": [0], "p_mw": 0, "q_min_mvar": -0.01, "q_max_mvar": 0.01}
    )
    change(net.sgen, reactive_capability_curve=True, id_q_capability_characteristic=0)
    pp.set_user_pf_options(net, consider_line_temperature=True, enforce_p_lims=True)
    pp.create_line_from_parameters(
        net, 0, pp.create_bus(net, 20), 1, 0.2, 0.1, 0, 0.3,
        r0_ohm_per_km=1, x0_ohm_per_km=1, c0_nf_per_km=0,
    )  # fmt: skip
    net.line["temperature_degree_celsius"], net.line["alpha"] = 40.0, 0.004
    pp.create_transformer3w_from_parameters(
        net, 0, 1, pp.create_bus(net, 0.4), 20, 0.4, 0.4, 1, 1, 1, 6, 6, 6, 1, 1, 1, 0, 0,
        shift_mv_degree=150, shift_lv_degree=150, vector_group="Dynyn", tap_side="mv",
        tap_changer_type="Ratio", id_characteristic_table=0,
    )  # fmt: skip
    pp.create_impedance(net, 1, 4, 0.05, 0.03, 0.1, rft0_pu=0.1, xft0_pu=0.1)
    pp.create_switch(net, 2, 4, "b", z_ohm=0.1)
    pp.create_storage(net, 4, 0.001, 0.01)
    pp.create_gen(net, 2, 0.01, reactive_capability_curve=True, id_q_capability_characteristic=0)
    pp.create_xward(net, 4, 0, 0, 0, 0, 0.1, 0.1, 1)
    pp.create_motor(net, 3, 0.005, 0.85)
    pp.create_ward(net, 4, 0.004, 0.001, 0.003, -0.002)
    pp.create_shunt(net, 4, -0.005, vn_kv=0.4)
    pp.create_shunt(net, 4, -0.005, step_dependency_table=True, id_characteristic_table=0)
    pp.create_asymmetric_load(net, 2, p_b_mw=0.006)
    pp.create_asymmetric_sgen(net, 3, 0.001, 0.002, 0.003)
    change(net.trafo, tap_min=-2, tap_max=2)
    DiscreteTapControl(net, 0, 0.99, 1.02)
    DiscreteShuntController(net, 0, 1.0)
    return net


def test_a_column_is_read_exactly_if_it_is_listed_as_used(monkeypatch):
    read = {table: set() for table in COLUMNS}

    class Watched(dict):
        def get(self, column, default=None):
            read[self.table].add(column)
            return super().get(column, default)

    def record(table, index, cells, *others, plain=network_file.Record):
        if table in COLUMNS and len(others) == 1:
            cells = Watched(cells)
            cells.table = table
        return plain(table, index, cells, *others)

    monkeypatch.setattr(network_file, "Record", record)
    imported(with_everything())
    for table, columns in COLUMNS.items():
        assert set(columns.used.split()) - read[table] == set(), table
        assert set(columns.irrelevant.split()) & read[table] <= {"name", "type"}, table


@pytest.mark.parametrize(
    ("table", "column"),
    [(t, c) for t, columns in COLUMNS.items() for c in columns.unfollowed.split()],
)
def test_a_column_that_is_not_followed_is_named_where_it_is_set(table, column):
    net = network("station")
    pp.create_storage(net, 3, 0.001, 0.01)
    pp.create_gen(net, 3, 1)
    assert "not followed" not in imported(net)[1]
    net[table][column] = True
    assert f"`{column}` is not followed for {table}-0" in imported(net)[1]


def test_a_column_that_is_not_known_is_named():
    net = network()
    net.sgen["max_ramp_mw"], net.sgen["empty"] = 0.01, None
    assert "are not read: sgen.max_ramp_mw." in imported(net)[1]


def test_costs_are_not_prices():
    net = network()
    pp.create_poly_cost(net, 0, "sgen", 12)
    assert "not from `poly_cost`" in imported(net)[1]
