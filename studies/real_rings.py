"""The resonant model against element-by-element tracking, under Protocol C in 400 natural times."""

import sys
from typing import Any

from nlcool_xsuite.study.preparation import Workbench

from .rings import LHC_BEAM, PS_BEAM, ring_study

_BUNCH = {"momentum_spread": 3e-4, "emittance_other": 1e-7}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        f"FODO {plane}, {kind}": (
            "fodo",
            _BUNCH | {"plane": plane, "set": {"vrf": volts, "ksf": 0.18}},
        )
        for plane in "xy"
        for kind, volts in (("bunched", 0.5), ("coasting", 0))
    },
    "PIMMS x": ("pimms", {}),
    "PIMMS y": ("pimms", {"plane": "y", "particles": 128}),
    "ELENA": ("elena", {}),
    "SPS": ("sps", {"particles": 128}),
    "PS, kicked 8 σ": ("ps", PS_BEAM),
    "LHC, kicked 6 σ": ("lhc", LHC_BEAM | {"particles": 256}),
}


def main() -> None:
    print("| ring and beam | Ω₂ | turns | particles | tracking | model | lost | verdict |")
    for title in sys.argv[1:] or CASES:
        name, changes = CASES[title]
        simulation = Workbench(ring_study(name, **changes)).simulation()
        schedule = simulation.goal.protocol(
            simulation, "C", t1=round(200 * simulation.ring.natural_time, -2)
        )
        result = simulation.run(
            schedule, simulation.particles(size := changes.get("particles", 512))
        )
        print(
            f"| {title} | {simulation.ring.omega2:.4g} | {schedule.num_turns:,} | {size} | "
            f"{result.cooling_ratio:.3f} ± {result.standard_error:.3f} | "
            f"{result.details['expected']:.3f} | {result.lost} | {result.verdict} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
