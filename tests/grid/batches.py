"""Runs the batched power flow on plain powers."""

import numpy as np

from app.grid.flow.batch_flow import BatchFlow
from app.grid.flow.equations import Case
from app.grid.flow.power_flow import PowerFlow


def voltages_pu(network, power, within_pu=1e-8, output=None, rests=None):
    """Return each voltage (rows) in each sample, solved about the first."""
    flow = PowerFlow(network)
    case = Case(power, np.ones((flow.equations.source_count, 1)), output)
    anchored = BatchFlow(flow, network.meters.voltage).about(case.take(np.arange(1)))
    v_pu = np.empty((len(network.meters.buses), case.count))
    for solved in anchored.solve(case, within_pu, rests):
        v_pu[:, solved.columns] = abs(solved.values(None))
    return v_pu
