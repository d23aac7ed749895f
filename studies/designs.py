"""The designer on the map and in real rings. Name cases, or run all."""

import sys
import time
from typing import Any

import numpy as np

import nlcool_xsuite as nc

from .rings import ring_study

TUNE_ERROR = 3e-4
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "annulus": ("map", {"turns": 200_000}),
    "annulus-short": ("map", {"turns": 20_000}),
    **{
        f"kicked-{n}": ("map", {"turns": 100_000, "beam": "kicked", "emittance": 0.1 / n**2})
        for n in (5, 10, 30)
    },
    "weak-kicker": ("map", {"turns": 20_000, "max_kick": 5e-5}),
    "pimms": ("pimms", {"turns": 200_000}),
    "sps": ("sps", {"turns": 100_000}),
}


def design(name: str) -> None:
    ring, changes = CASES[name]
    started = time.perf_counter()
    result = nc.run_study(ring_study(ring, **changes), design=True)
    account = result.details["design"]
    print(
        f"| {name} | {result.schedule.num_turns:,} | {result.cooling_ratio:.4f} ± "
        f"{result.standard_error:.4f} | {account['model_ratio']:.4f} "
        f"| {result.liouville_floor:.4f} | {result.lost} | {time.perf_counter() - started:.0f} s |",
        *account["messages"],
    )


def robustness() -> None:
    """Each schedule is tracked in maps whose tune really is off."""
    line, errors = nc.one_turn_map(), nc.Errors(tune=TUNE_ERROR)
    schedules = {
        **{f"Protocol C, μ* = {x}": nc.ProtocolC(0.05, x, 100_000) for x in (0.01, 0.012, 0.014)},
        "nominal design": nc.design(line, action=0.05, num_turns=200_000).schedule,
        "robust design": nc.design(line, action=0.05, num_turns=200_000, errors=errors).schedule,
    }
    for name, schedule in schedules.items():
        ratios = []
        for error in np.linspace(-TUNE_ERROR, TUNE_ERROR, 31):
            line = nc.one_turn_map()
            nc.install(line, schedule)
            line["one_turn_map"].tune_x += error
            beam = nc.annulus(line, 0.05, seed=7)
            before = nc.mean_action(line, beam)
            nc.track(line, beam, schedule.num_turns)
            ratios.append(nc.mean_action(line, beam) / before)
        print(f"| {name} | {ratios[15]:.4f} | {max(ratios):.3f} |")


if __name__ == "__main__":
    print("| case | turns | ratio | in the optimiser's model | floor | lost | time |")
    for case in sys.argv[1:] or [*CASES, "robust"]:
        robustness() if case == "robust" else design(case)
