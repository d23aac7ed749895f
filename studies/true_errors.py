"""The stated standard error, against the scatter of the figure over many seeds.

python -m studies.true_errors 40
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import nlcool_xsuite as nc
from nlcool_xsuite.study.preparation import Workbench

from .rings import HALO_KNOBS, ring_study

PULSES = Path(__file__).parents[1] / "tests" / "inputs"
_THIN = {"action": 6.7e-6, "nemitt": None, "momentum_spread": 0}
CASES = {
    "a beam kicked by 10 σ": (ring_study("P0", kick="10sigma"), "p0.json"),
    "a thin annulus": (ring_study("P0", **_THIN), "p0.json"),
    "a halo": (ring_study("L", goal="clean", set=HALO_KNOBS), "l_halo.json"),
}


def figures(name: str, seeds: range, size: int | None = None) -> Iterator[tuple[float, float]]:
    """The figure and its stated error, on the usual sample or one of this size."""
    study, pulse = CASES[name]
    simulation, schedule = Workbench(study).simulation(), nc.load_schedule(PULSES / pulse)
    for seed in seeds:
        result = simulation.track(schedule, simulation.particles(size, seed), stride=10**6)
        yield simulation.goal.figure(result.outcome)


def main(count: int = 40, first: int = 0) -> None:
    print("| beam | figure | scatter | stated error, rms | stated over scatter | one seed's |")
    for name in CASES:
        values, errors = np.transpose(list(figures(name, range(first, first + count))))
        scatter, stated = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        low, high = errors.min() / scatter, errors.max() / scatter
        print(
            f"| {name} | {values.mean():.4f} | {scatter:.5f} | {stated:.5f} | "
            f"{stated / scatter:.2f} | {low:.2f} to {high:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
