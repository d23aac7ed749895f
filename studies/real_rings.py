"""Protocol C element by element in real rings, beside the fast model. Name cases, or run all."""

import sys
import time
from typing import Any

import nlcool_xsuite as nc

from .rings import ring_study

BUNCHED = {"set": {"ksf": 0.1, "vrf": 0.5}, "momentum_spread": 5e-4, "emittance_other": 1e-7}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "pimms": ("pimms", {}),
    "sps": ("sps", {"particles": 32}),
    "elena": ("elena", {}),
    "fodo": ("fodo", {}),
    "fodo-vertical": ("fodo", {"plane": "y", "at": "kicker_y"}),
    "fodo-bunched": ("fodo", BUNCHED),
    "fodo-coasting": ("fodo", {"momentum_spread": 2e-4}),
}

if __name__ == "__main__":
    print(
        "| case | J₀ [m] | Ω₂ | turns | peak kick | particles | ratio | fast model | lost | time |"
    )
    for name in sys.argv[1:] or CASES:
        ring, changes = CASES[name]
        started = time.perf_counter()
        real = nc.run_study(study := ring_study(ring, **changes))
        seconds = time.perf_counter() - started
        fast = nc.run_study(study.updated({"model": "fast", "particles": len(real.points_before)}))
        print(
            f"| {name} | {real.ring.action:g} | {real.ring.omega2:.0f} "
            f"| {real.schedule.num_turns:,} "
            f"| {1e6 * real.drive.peak_kick:.2g} µrad | {len(real.points_before)} "
            f"| {real.cooling_ratio:.4f} ± {real.standard_error:.4f} | {fast.cooling_ratio:.4f} "
            f"| {real.lost} | {seconds:.0f} s |",
            *real.details["warnings"],
        )
