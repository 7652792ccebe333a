"""Finds a dispatch's true risk with power-grid-model, on as many samples as it takes to tell."""

import math
from dataclasses import dataclass

import numpy as np
from power_grid_model import CalculationMethod, ComponentType
from scipy.stats import binom

from app.procurement.result import IntervalResult
from benchmarks.error_laws import Complexes, Draw, Floats, Json
from tests.references.grid_model import Reference
from tests.references.reality import activated_kva

BLOCK_SAMPLES = 10_000
MOST_SAMPLES = 200_000
# Sampling stops once the count would be this unlikely at each of the risks that it is held against.
DOUBT = 1e-3


class Judge(Reference):
    """The reference power flow, with the transformers' currents beside the lines'."""

    def readings(self, inverter_kva: Complexes, load_kva: Complexes) -> dict[str, Floats]:
        """Return voltages in pu and loadings in percent, with a row per sample."""
        units = self.feeder.get("transformers", [])
        outputs = {ComponentType.node: ["u_pu"], ComponentType.line: ["loading"]}
        if units:
            outputs[ComponentType.transformer] = ["i_from", "i_to"]
        result = self.model.calculate_power_flow(
            symmetric=self.symmetric,
            update_data=self.update(inverter_kva, load_kva),
            calculation_method=CalculationMethod.iterative_current,
            error_tolerance=1e-8,
            max_iterations=200,
            output_component_types=outputs,
        )
        count = len(inverter_kva)
        loadings = [result[ComponentType.line]["loading"]]
        for at, unit in enumerate(units):
            for end, side in (("i_from", "hv_kv"), ("i_to", "lv_kv")):
                rated_a = unit["rating_kva"] / (math.sqrt(3) * unit[side])
                amperes = result[ComponentType.transformer][end][:, at].reshape(count, -1)
                loadings.append(amperes / rated_a)
        return {
            "v_pu": result[ComponentType.node]["u_pu"][:, self.limited].reshape(count, -1),
            "loading_percent": 100 * np.hstack(loadings),
        }

    def count_violations(self, inverter_kva: Complexes, load_kva: Complexes) -> int:
        found = self.readings(inverter_kva, load_kva)
        violated = (
            (found["v_pu"].max(axis=1) > self.feeder["v_max_pu"] + 1e-5)
            | (found["v_pu"].min(axis=1) < self.feeder["v_min_pu"] - 1e-5)
            | (found["loading_percent"].max(axis=1) > 100.01)
        )
        return int(violated.sum())


@dataclass(frozen=True)
class Truth:
    violations: int
    samples: int

    @property
    def risk(self) -> float:
        return self.violations / self.samples

    def tells_from(self, risk: float) -> bool:
        """Whether it is clear on which side of this risk the true one lies."""
        at_most = binom.cdf(self.violations, self.samples, risk)
        at_least = binom.sf(self.violations - 1, self.samples, risk)
        return bool(min(at_most, at_least) < DOUBT)


def find_truth(
    feeder: Json,
    offers: Json,
    interval: IntervalResult,
    draw: Draw,
    rng: np.random.Generator,
    claims: tuple[float, ...],
) -> Truth:
    """Sample until the true risk can be told from each claim, or `MOST_SAMPLES` are spent."""
    judge, truth = Judge(feeder), Truth(0, 0)
    while truth.samples < MOST_SAMPLES:
        sun_kw, load_kva = draw(rng, BLOCK_SAMPLES)
        found = judge.count_violations(activated_kva(feeder, interval, sun_kw, offers), load_kva)
        truth = Truth(truth.violations + found, truth.samples + BLOCK_SAMPLES)
        if truth.samples >= 2 * BLOCK_SAMPLES and all(map(truth.tells_from, claims)):
            break
    return truth
