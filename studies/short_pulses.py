"""How short a pulse can be, and whether every seed finds it. Name cases, or run all.

Each figure is from element-by-element tracking, and each ring is measured once for all its seeds.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nlcool_xsuite.designer.solving import solve
from nlcool_xsuite.study.preparation import Workbench

from .experiments import CASES as EXPERIMENTS
from .rings import HALO_KNOBS, LHC_BEAM, ring_study

_MANY = {"particles": 16384}
"""Simple rings can afford so many that seeds differ by their designs, and not by their samples."""
_THIN = {"action": 1e-5, "nemitt": None, "momentum_spread": 0}
_P, _CHROMATIC = {"kick": "10sigma"} | _MANY, {"dqpx.b1": 15, "dqpy.b1": 15}
_LHC = LHC_BEAM | {"max_kick": "2urad"}
_HALO = {"goal": "clean", "max_turns": 40_000}

Case = tuple[str, dict[str, Any], int, tuple[float | None, ...]]
CASES: dict[str, Case] = {
    # The ring, its study, the number of seeds, and bounds on the length in natural times.
    "B": ("B", {"kick": "8sigma", "max_turns": 361_663, "particles": 65536}, 5, (None,)),
    **{f"P-{n}": ("P", _P | {"turns": n}, 5, (None,)) for n in (1500, 4000, 12_000, 40_000)},
    "thin": ("P", _THIN, 5, (20, 40)),
    "map": ("map", {}, 5, (10, 14, 20, 28, 40)),
    "P-still": ("P", _P | {"momentum_spread": 0}, 5, (None,)),
    "halo": ("L", _HALO | {"set": HALO_KNOBS}, 5, (None,)),
    "lhc": ("lhc", _LHC, 5, (None,)),
    "lhc-chromatic": ("lhc", _LHC | {"set": _CHROMATIC, "max_turns": 40_000}, 3, (None,)),
    "lhc-halo": ("lhc", EXPERIMENTS["halo-lhc"][1], 3, (None,)),
}


def rows(ring: str, changes: dict[str, Any], seeds: int, bounds: tuple) -> Iterator[str]:
    problem = Workbench(ring_study(ring, **changes)).problem()
    unit = problem.simulation({}).ring.natural_time
    for bound in bounds:
        limits = replace(problem.limits, max_turns=int(bound * unit)) if bound else problem.limits
        for seed in range(seeds):
            started = time.perf_counter()
            found = solve(replace(problem, limits=limits, seed=seed), explain=False)
            result, pulse = found.result, found.best.search.chosen
            figure, turns = result.goal.figure(result.outcome), pulse.schedule.num_turns
            yield (
                f"{bound or ''} | {seed} | {turns:,} | {turns / unit:.0f} | {figure.value:.4f} ± "
                f"{figure.error:.4f} | {pulse.score.figure:.4f} | {result.verdict} | "
                f"{len(found.attempts)} | {time.perf_counter() - started:.0f} s"
            )


if __name__ == "__main__":
    print("| case | bound | seed | turns | natural times | figure | model | verdict | attempts | |")
    for name in sys.argv[1:] or CASES:
        for row in rows(*CASES[name]):
            print(f"| {name} | {row} |", flush=True)
