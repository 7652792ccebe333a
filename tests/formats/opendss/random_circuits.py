"""Random circuits, made of every way of wiring that the import takes."""

import random

SQRT3 = 3**0.5


def _matrix(size, own, mutual):
    return " | ".join(" ".join([f"{mutual:.5g}"] * k + [f"{own:.5g}"]) for k in range(size))


class RandomCircuit:
    """An 11 kV feeder, with a few networks of different kinds behind transformers."""

    def __init__(self, seed, kinds=None):
        self.rng, self.count = random.Random(seed), 0
        self.lines = ["Set DefaultBaseFrequency=50"]
        self._source()
        self.trunk = ["grid"]
        for _ in range(3):
            self.trunk.append(self.span(self.rng.choice(self.trunk), [1, 2, 3], km=2))
        self.customers(self.trunk[-1], [(1, 0), (2, 0), (3, 0)], 11 / SQRT3, 60)
        for kind in kinds or self.rng.sample(sorted(KINDS), 4):
            KINDS[kind](self, self.rng.choice(self.trunk[1:]))
        self.lines += ["Set VoltageBases=[33 11 6.6 0.4 0.208]", "CalcVoltageBases"]

    @property
    def text(self):
        return "\n".join(self.lines)

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 4)

    def name(self):
        self.count += 1
        return f"x{self.count}"

    def new(self, kind, text):
        self.lines.append(f"New {kind}.{self.name()} {text}")

    def _source(self):
        if self.rng.random() < 0.5:
            self.lines.append("New Circuit.r bus1=grid basekv=11 pu=1.02 MVAsc3=150 MVAsc1=120")
            return
        for k, name in enumerate(("Circuit.r", "Vsource.b", "Vsource.c")):
            self.lines.append(
                f"New {name} bus1=grid.{k + 1} phases=1 basekv=6.35 pu={self.between(1, 1.03)} "
                f"angle={self.between(-1, 1) - 120 * k} "
                f"r1=0.1 x1=0.5 r0=0.1 x0={self.between(0.5, 1)}"
            )

    def span(self, bus, nodes, km=0.05, far_nodes=None):
        """Add a line, and return the bus at its far end."""
        far, size = self.name(), len(nodes)
        ends = [".".join(map(str, own)) for own in (nodes, far_nodes or nodes)]
        self.new(
            "Line",
            f"bus1={bus}.{ends[0]} bus2={far}.{ends[1]} phases={size} units=km "
            f"length={km * self.between(0.5, 1.5)} "
            f"rmatrix=[{_matrix(size, self.between(0.3, 0.7), 0.05)}] "
            f"xmatrix=[{_matrix(size, 0.7, self.between(0.3, 0.6))}] "
            f"cmatrix=[{_matrix(size, 12, -2)}]",
        )
        return far

    def customers(self, bus, pairs, kv, kw):
        """Add a load of any model on each pair of nodes, and PV and a capacitor on one each."""
        places = [f"bus1={bus}.{one}.{other} phases=1 kv={kv:.5g}" for one, other in pairs]
        for place in places:
            model = self.rng.choice((1, 1, 2, 5, 7, 8))
            self.new(
                "Load",
                f"{place} kw={kw * self.between(0.2, 1)} pf=0.95 model={model} "
                f"zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0] vmaxpu={self.between(1, 1.05)}",
            )
        self.new("PVSystem", f"{self.rng.choice(places)} pmpp={kw} kva={1.1 * kw}")
        one, other = self.rng.choice(pairs)
        self.new("Capacitor", f"bus1={bus}.{one} bus2={bus}.{other} phases=1 kv={kv} kvar={kw / 5}")

    def transformer(self, phases, buses, kvs, kva, more="", kind="Transformer"):
        count = len(buses)
        reactances = [self.between(2, 3) for _ in range(count * (count - 1) // 2)]
        self.new(
            kind,
            f"phases={phases} windings={count} buses=[{' '.join(buses)}] kvs={kvs} "
            f"kvas={[kva] * count} xscarray={reactances} %imag={self.between(0, 2)} "
            f"%rs={[self.between(0.3, 0.8) for _ in buses]} %noloadloss={self.between(0, 0.5)} "
            f"taps={[self.between(0.98, 1.02) for _ in buses]} {more}",
        )

    def earth(self, bus, node, ohm):
        self.new("Reactor", f"bus1={bus}.{node} bus2={bus}.0 phases=1 r={ohm} x={ohm / 10}")


DELTA = [(1, 2), (2, 3), (3, 1)]


def _stars(star):
    return [(node, star) for node in (1, 2, 3)]


def four_wire(c, at):
    lv, lead = c.name(), c.rng.choice(("lead", "lag"))
    own = c.rng.choice(("", "wdg=2 rneut=0.5 xneut=0.1", "wdg=2 rneut=0"))
    c.transformer(3, [at, f"{lv}.1.2.3.4"], [11, 0.4], 200, f"conns=[d w] leadlag={lead} {own}")
    pole = c.span(lv, [1, 2, 3, 4])
    house = c.span(pole, [2, 4], far_nodes=[1, 2])
    c.earth(pole, 4, 10)
    c.customers(pole, _stars(4), 0.23, 15)
    c.customers(house, [(1, 2)], 0.23, 5)
    c.new("PVSystem", f"bus1={pole}.1.2.3.4 kv=0.4 pmpp=20 kva=22")


def neutral_from_earth(c, at):
    lv = c.name()
    c.transformer(3, [at, lv], [11, 0.4], 200, f"conns=[{c.rng.choice('dw')} w]")
    c.customers(c.span(lv, [1, 2, 3, 0], far_nodes=[1, 2, 3, 4]), _stars(4), 0.23, 15)


def centre_tap(c, at):
    lv, (primary, kv) = c.name(), c.rng.choice((("2", 6.35), ("3.1", 11)))
    c.transformer(1, [f"{at}.{primary}", f"{lv}.1.0", f"{lv}.0.2"], [kv, 0.12, 0.12], 50)
    house = c.span(lv, [1, 2], km=0.02)
    c.customers(house, [(1, 0), (2, 0)], 0.12, 5)
    c.customers(house, [(1, 2)], 0.24, 8)
    c.new("PVSystem", f"bus1={house}.1.2 phases=2 kv=0.208 pmpp=4 kva=5")


def triplex_with_its_neutral(c, at):
    lv = c.name()
    c.transformer(1, [f"{at}.1", f"{lv}.1.3", f"{lv}.3.2"], [6.35, 0.12, 0.12], 50)
    c.earth(lv, 3, 5)
    house = c.span(lv, [1, 2, 3], km=0.02)
    c.earth(house, 3, 25)
    c.customers(house, [(1, 3), (2, 3)], 0.12, 5)


def shared_neutral(c, at):
    pole, lv = c.span(at, [3, 0], km=1, far_nodes=[3, 4]), c.name()
    c.transformer(1, [f"{pole}.3.4", f"{lv}.1.4", f"{lv}.4.2"], [6.35, 0.12, 0.12], 50)
    c.new("Reactor", f"bus1={pole}.4 bus2={lv}.4 phases=1 r=0.01 x=0")
    c.earth(lv, 4, 15)
    c.customers(c.span(lv, [1, 2, 4], km=0.02), [(1, 4), (2, 4)], 0.12, 5)


def high_leg(c, at):
    lv = c.name()
    c.transformer(1, [f"{at}.1", f"{lv}.1.0", f"{lv}.0.2"], [6.35, 0.12, 0.12], 50)
    c.transformer(1, [f"{at}.2", f"{lv}.2.3"], [6.35, 0.24], 25)
    shop = c.span(lv, [1, 2, 3], km=0.02)
    c.customers(shop, [(1, 0), (2, 0)], 0.12, 3)
    c.customers(shop, DELTA, 0.24, 4)


def open_wye_open_delta(c, at):
    lv = c.name()
    for primary, secondary in ((1, "1.2"), (2, "2.3")):
        c.transformer(1, [f"{at}.{primary}", f"{lv}.{secondary}"], [6.35, 0.4], 100)
    c.customers(c.span(lv, [1, 2, 3]), DELTA, 0.4, 15)


def open_delta_regulators(c, at):
    middle, out = c.name(), c.name()
    c.transformer(3, [at, middle], [11, 6.6], 1000, "conns=[d d]")
    for nodes in ("1.2", "3.2"):
        c.transformer(1, [f"{middle}.{nodes}", f"{out}.{nodes}"], [6.6, 6.6], 2000)
    c.new("Line", f"bus1={middle}.2 bus2={out}.2 phases=1 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0")
    c.customers(c.span(out, [1, 2, 3], km=1), DELTA, 6.6, 60)


def unearthed(c, at):
    lv = c.name()
    primary, conns = c.rng.choice(((at, "d d"), (at, "w d"), (f"{at}.1.2.3.{c.count}0", "w d")))
    c.transformer(3, [primary, lv], [11, 0.4], 200, f"conns=[{conns}]")
    c.customers(c.span(lv, [1, 2, 3]), DELTA, 0.4, 15)


def corner_earthed(c, at):
    lv = c.name()
    c.transformer(3, [at, f"{lv}.1.2.0"], [11, 0.4], 200, "conns=[d d]")
    c.customers(c.span(lv, [1, 2]), [(1, 2), (2, 0), (1, 0)], 0.4, 15)


def single_wire_earth_return(c, at):
    start, lv = c.name(), c.name()
    c.transformer(1, [f"{at}.1.2", f"{start}.1.4"], [11, 19.05], 200)
    c.earth(start, 4, 2)
    end = c.span(start, [1], km=20)
    c.transformer(1, [f"{end}.1.4", f"{lv}.1.0"], [19.05, 0.23], 25)
    c.earth(end, 4, 20)
    c.customers(lv, [(1, 0)], 0.23, 10)


def three_windings(c, at):
    one, other, lead = c.name(), c.name(), c.rng.choice(("lead", "lag"))
    conns = c.rng.choice(("d w d", "w w d"))
    c.transformer(3, [at, one, other], [11, 0.4, 6.6], 500, f"conns=[{conns}] leadlag={lead}")
    c.customers(c.span(one, [1, 2, 3]), _stars(0), 0.23, 15)
    c.customers(other, DELTA, 6.6, 30)


def four_windings(c, at):
    lv = [c.name() for _ in range(3)]
    c.transformer(3, [at, *lv], [11, 0.4, 0.4, 0.4], 500, "conns=[d w w w]")
    for bus in lv:
        c.customers(bus, _stars(0), 0.23, 15)


def zigzag(c, at):
    lv = c.name()
    for phase, after in DELTA:
        coils = [f"{at}.{phase}", f"{lv}.{phase}.{after + 4}", f"{lv}.0.{phase + 4}"]
        c.transformer(1, coils, [6.35, 0.1333, 0.1333], 70)
    c.customers(c.span(lv, [1, 2, 3]), _stars(0), 0.23, 15)


def autotransformer(c, at):
    far = c.name()
    buses, kvs, kv = c.rng.choice((([at, far], [11, 6.6], 6.6), ([far, at], [33, 11], 33)))
    c.transformer(3, buses, kvs, 1000, "conns=[s w]", kind="AutoTrans")
    c.customers(c.span(far, [1, 2, 3], km=1), _stars(0), kv / SQRT3, 60)


def autotransformer_with_a_tertiary(c, at):
    far, tertiary = c.name(), c.name()
    more = "conns=[s w d] %rs=[0.2 0.2 1] xscarray=[3 9 7]"
    c.transformer(3, [at, far, tertiary], [11, 6.6, 0.4], 1000, more, kind="AutoTrans")
    c.customers(far, _stars(0), 6.6 / SQRT3, 60)
    c.customers(tertiary, DELTA, 0.4, 20)


def step_up(c, at):
    far = c.name()
    c.transformer(
        3, [at, far], [11, 33], 1000, f"conns=[d w] leadlag={c.rng.choice(('lead', 'lag'))}"
    )
    c.customers(far, _stars(0), 33 / SQRT3, 60)


def renumbered(c, at):
    nodes = c.rng.sample(range(1, 10), 3)
    pole = c.span(at, [1, 2, 3], km=1, far_nodes=nodes)
    c.customers(pole, [(nodes[0], 0)], 11 / SQRT3, 60)
    c.customers(c.span(pole, nodes, km=1, far_nodes=[2, 3, 1]), DELTA, 11, 60)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(four_wire, neutral_from_earth, centre_tap, triplex_with_its_neutral, shared_neutral),
        *(high_leg, open_wye_open_delta, open_delta_regulators, unearthed, corner_earthed),
        *(single_wire_earth_return, three_windings, four_windings, zigzag, autotransformer),
        *(autotransformer_with_a_tertiary, step_up, renumbered),
    )
}
