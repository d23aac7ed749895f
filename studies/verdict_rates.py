"""How often the verdict is wrong, over many samples of one beam in a simple ring.

    python -m studies.verdict_rates 400 [the numbers of some cases, from 0]

Each true figure comes from one large sample, tracked by `nc.track` and counted here.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc

BETA, EMITTANCE, TURNS = 16.0, 1e-7, 400
KICKED, HALO = nc.Beam("kicked", 18 * EMITTANCE, EMITTANCE), nc.Beam("halo", emittance=EMITTANCE)

Judge = Callable[[int], nc.Result]
"""From a seed to a judged run."""


def ring(jaw: float | None = None) -> xt.Line:
    """With an aperture at so many σ."""
    knobs: dict[str, Any] = {
        "circumference": 628.3,
        "qx": 6.21,
        "qy": 6.30,
        "betx": BETA,
        "det_xx": 8000,
    }
    line = nc.simple_ring(p0c=14e9, **knobs)
    if jaw:
        half = jaw * (BETA * EMITTANCE) ** 0.5
        line.insert("jaw", xt.LimitRect(min_x=-half, max_x=half), at=0, with_progress=False)
    return line


def carrier(inner: float) -> nc.Schedule:
    """An island that opens at an action of so many ε, and carries its catch to the collimator."""
    turns = TURNS * np.array([0, 0.3, 0.9, 1])
    actions = EMITTANCE * np.array([inner, inner, 18, 18])
    return nc.Schedule(4 * actions, 30 * EMITTANCE**1.5 * np.array([0, 1, 1, 0]), turns=turns)


def truth(beam: nc.Beam, schedule: nc.Schedule, jaw: float, size: int) -> tuple[float, float]:
    """The share that the jaw takes of the whole beam, or of a halo's core, and its growth."""
    line, particles = ring(jaw), beam.particles(ring(), size, seed=2**50)
    before, weights = particles.x**2 + (BETA * particles.px) ** 2, particles.weight.copy()
    weights *= (before < 9 * BETA * EMITTANCE) | (beam is KICKED)
    nc.install(line, schedule, omega2=2 * np.pi * 8000)
    nc.track(line, particles, schedule.num_turns)
    particles.sort(interleave_lost_particles=True)
    after, kept = particles.x**2 + (BETA * particles.px) ** 2, weights * (particles.state > 0)
    return 1 - kept.sum() / weights.sum(), kept @ after / (kept @ before) - 1


def cases(size: int = 2**22) -> Iterator[tuple[str, Judge]]:
    """Three must hardly ever be verified, the next two nearly always, and the rest rarely."""
    jaw, action = 10.2, KICKED.action
    cooling = nc.Simulation(ring(jaw), KICKED)
    drive = nc.ProtocolC(2 * action, 1.6 * action**1.5, t1=TURNS // 2)
    lost, _ = truth(KICKED, drive, jaw, size)

    def cools(schedule: nc.Schedule, limit: float | None, fixed: int = 0) -> Judge:
        def judged(seed: int) -> nc.Result:
            particles = cooling.particles(fixed, seed) if fixed else None
            return cooling.run(schedule, particles, stride=TURNS, max_lost=limit, seed=seed)

        return judged

    def cleans(inner: float, times: float) -> tuple[str, Judge]:
        pulse = carrier(inner)
        core_lost, growth = truth(HALO, pulse, 6, size)
        limits = nc.Collimation(max_core_lost=core_lost / times, max_core_growth=3 * abs(growth))
        cleaning = nc.Simulation(ring(), HALO, collimation=limits)
        title = f"a core loss of {core_lost:.2g}, {times:.2g} times its limit"
        return title, lambda seed: cleaning.run(pulse, stride=TURNS, seed=seed)

    # Far from the beam's tunes, it shakes every particle a little and cools none.
    idle = nc.Schedule(-40 * action, [0, 0.3 * action**1.5], TURNS)
    yield "a dipole that does nothing", cools(idle, None)
    yield f"a loss of {lost:.2g}, 1.5 times its limit", cools(drive, lost / 1.5)
    yield cleans(9.5, 1.5)
    yield f"a loss of {lost:.2g}, 0.33 times its limit", cools(drive, 3 * lost)
    yield cleans(10, 1 / 3)
    if size > 2**18:  # Only so large a sample knows the truth well enough.
        yield f"a loss of {lost:.3g}, at its limit", cools(drive, lost)
        yield "the same, on 16,384 particles", cools(drive, lost, 16384)
        yield cleans(9.5, 1)


def main(count: int = 400, *chosen: int) -> None:
    print("| case | verified | unverified | fails | median sample |")
    for title, judged in (x for n, x in enumerate(cases()) if n in chosen or not chosen):
        runs = [(r.verdict, len(r.points_before)) for r in map(judged, range(count))]
        verdicts, size = Counter(verdict for verdict, _ in runs), np.median([n for _, n in runs])
        cells = " | ".join(str(verdicts[name]) for name in ("verified", "unverified", "fails"))
        print(f"| {title} | {cells} | {size:,.0f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
