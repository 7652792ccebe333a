"""The AC problem on OpenDSS's own admittance matrix, sharing no code with the product.

It covers feeders whose loads and inverters are of constant power, from one phase to earth.
"""

import casadi
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


class ImpedanceModel:
    """v = v_idle + z·i in per unit, where i is injected at the inverters' nodes (1 pu is 1 kVA)."""

    def __init__(self, reference, load_share):
        circuit = reference.circuit
        active = circuit.ActiveCktElement

        def node():
            return active.BusNames[0].lower()

        self.names = [pv.Name for pv in circuit.PVSystems]
        self.peak_kw, self.rating_kva = np.array(
            [(p.Pmpp, p.kVArated) for p in circuit.PVSystems]
        ).T
        ports = [node() for _ in circuit.PVSystems]
        self.load_kva = np.zeros(len(ports), dtype=complex)
        for load in circuit.Loads:
            self.load_kva[ports.index(node())] += load_share * complex(load.kW, load.kvar)
        self.xy_m = np.array(
            [(bus := circuit.Buses(p.split(".")[0])).x + 1j * bus.y for p in ports]
        )
        reference.run("batchedit load..* enabled=no", "batchedit pvsystem..* enabled=no")
        reference.solve()
        order = [name.lower() for name in circuit.YNodeOrder]
        base_v = np.array([1000 * circuit.Buses(name.split(".")[0]).kVBase for name in order])
        siemens = sp.csc_matrix(reference.engine.YMatrix.GetCompressedYMatrix())
        self.ports = [order.index(port) for port in ports]
        self.source = [order.index(f"sourcebus.{phase}") for phase in (1, 2, 3)]
        amperes = np.zeros((len(order), len(ports)), dtype=complex)
        amperes[self.ports, range(len(ports))] = 1000 / base_v[self.ports]
        self.z = splu(siemens).solve(amperes) / base_v[:, None]
        self.v_idle = circuit.YNodeVarray.view(complex) / base_v
        circuit.SetActiveElement("Vsource.source")
        to_pu = base_v[self.source[0]] ** 2 / 1000
        self.source_y = active.Yprim.view(complex).reshape(6, 6)[:3, :3] * to_pu

    def currents(self, inverter_kva):
        """Solve the power flow of each column."""
        power = inverter_kva - self.load_kva[:, None]
        v = idle = self.v_idle[self.ports, None]
        for _ in range(100):
            current = (power / v).conj()
            v, before = idle + self.z[self.ports] @ current, v
            if np.abs(v - before).max() < 1e-10:
                return current
        raise AssertionError("the reference power flow diverged")

    def v_range_pu(self, inverter_kva):
        """Return the lowest and the highest voltage of each column, the source's left out."""
        v = self.v_idle[:, None] + self.z @ self.currents(inverter_kva)
        v = np.abs(np.delete(v, self.source, axis=0))
        return v.min(axis=0), v.max(axis=0)

    def optimum(self, available_kw, v_max_pu, prices):
        """Return IPOPT's least cost per hour, and its dispatch."""
        problem = casadi.Opti()
        cost, output = self.add_interval(problem, available_kw, v_max_pu, prices)
        problem.minimize(cost(1e-10))
        problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
        solution = problem.solve()
        return solution.value(cost(0)), solution.value(output[0]) + 1j * solution.value(output[1])

    def add_interval(self, problem, available_kw, v_max_pu, prices, drawn_kw=0):
        """Return its cost as a function of a smoothing, and the inverters' kW and kvar."""
        count = len(self.ports)
        i_re, i_im, cut, reactive = (problem.variable(count) for _ in range(4))

        def affine(offset, matrix):
            re, im = casadi.DM(matrix.real), casadi.DM(matrix.imag)
            return offset.real + re @ i_re - im @ i_im, offset.imag + im @ i_re + re @ i_im

        v_re, v_im = affine(self.v_idle[self.ports], self.z[self.ports])
        net_kw = available_kw - cut - self.load_kva.real - drawn_kw
        problem.subject_to(v_re * i_re + v_im * i_im == net_kw)
        problem.subject_to(v_im * i_re - v_re * i_im == reactive - self.load_kva.imag)
        problem.subject_to(v_re**2 + v_im**2 <= v_max_pu**2)
        problem.subject_to(problem.bounded(0, cut, available_kw))
        problem.subject_to((available_kw - cut) ** 2 + reactive**2 <= self.rating_kva**2)
        s_re, s_im = affine(self.v_idle[self.source], self.z[self.source])
        j_re, j_im = affine(np.zeros(3, dtype=complex), -self.source_y @ self.z[self.source])
        losses_kw = casadi.dot(s_re, j_re) + casadi.dot(s_im, j_im) + casadi.sum1(net_kw)

        def cost(smoothing):
            service = casadi.sum1(casadi.sqrt(cut**2 + reactive**2 + smoothing))
            return (
                prices["losses"] * losses_kw
                + prices["curtailment"] * casadi.sum1(cut)
                + prices["service"] * service
            )

        start = self.currents(available_kw[:, None] / 2 + 0j)[:, 0]
        problem.set_initial(i_re, start.real)
        problem.set_initial(i_im, start.imag)
        problem.set_initial(cut, available_kw / 2)
        return cost, (available_kw - cut, reactive)
