"""Plans in rings that really are off, by their own knobs and not by the product's errors.

python -m studies.real_errors [halo] [robust-halo] [resonance] [ripple]
"""

import io
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc

from .rings import HALO_KNOBS, ring_study, thick_line
from .settings import study_of
from .true_errors import PULSES

HALO = ring_study("L", goal="clean", set=HALO_KNOBS, max_kick="80nrad")


def cleaned(plan: nc.Plan, tune_error: float, size: int = 2**17) -> tuple[float, float, float]:
    """The halo left, and the core's loss and growth, in `HALO` with its `qx` moved."""
    line = thick_line(HALO.updated({"set": {"qx": HALO.set["qx"] + tune_error}}))
    emittance, beta = 2.5e-6 / (line.particle_ref.beta0[0] * line.particle_ref.gamma0[0]), 200.0
    beam = nc.Beam("halo", emittance=emittance, emittance_other=emittance, momentum_spread=3e-4)
    particles, gap = beam.particles(line, size, seed=2**49), 6 * (beta * emittance) ** 0.5
    line.insert("jaws", xt.LimitRect(min_x=-gap, max_x=gap), at=0, with_progress=False)
    nc.install(line, plan)

    def squares() -> np.ndarray:
        particles.sort(interleave_lost_particles=True)
        found = (particles.x**2 + (beta * particles.px) ** 2) / (beta * emittance)
        return np.where(particles.state > 0, found, np.nan)

    before, weights = squares(), particles.weight.copy()
    nc.track(line, particles, plan.drive.num_turns)
    after, core = squares(), weights * (before < 9)
    kept = core * np.isfinite(after)
    left = weights @ (after > 16) / (weights @ (before > 16))
    return left, 1 - kept.sum() / core.sum(), kept @ np.nan_to_num(after) / (kept @ before) - 1


def _show(title: str, result: nc.Result, tunes: Any) -> None:
    print(f"{title}: {result!r}, safe tune error {result.safe_tune_error}")
    for tune in tunes:
        figures = "halo left {:.3f}, core lost {:.1e}, core growth {:.4f}"
        print(f"  {tune:+.2e}: {figures.format(*cleaned(result.plan, tune))}", flush=True)


def halo() -> None:
    saved = HALO.updated({"schedule": str(PULSES / "l_halo.json")})
    results = {"the saved pulse": nc.run_study(saved)}
    results |= {f"seed {n}": nc.run_study(HALO.updated({"seed": n}), design=True) for n in range(3)}
    for title, result in results.items():
        edges = list(result.safe_tune_error or ())
        _show(title, result, [*edges, 3 * min(edges, key=abs)])


def robust_halo() -> None:
    for seed in range(3):
        result = nc.run_study(HALO.updated({"seed": seed, "tune_error": 3e-4}), design=True)
        _show(f"seed {seed}", result, np.linspace(-3e-4, 3e-4, 11))


def fodo(tune_error: float = 0.0) -> xt.Line:
    """With a stray sextupole and a pipe. Its quadrupoles are matched to 1.28, and so much more."""
    line = nc.load_line("fodo")
    line.insert("stray", xt.Multipole(knl=[0, 0, 0.8]), at=0, with_progress=False)
    line.insert("pipe", xt.LimitRect(min_x=-0.032, max_x=0.032), at=0, with_progress=False)
    nc.make_thin(line)
    targets = xt.TargetSet(qx=1.28 + tune_error, qy=line.twiss4d().qy, tol=1e-7)
    with redirect_stdout(io.StringIO()):
        line.match(method="4d", vary=xt.VaryList(["kqf", "kqd"], step=1e-7), targets=targets)
    return line


def resonance_losses(tune_error: float, size: int = 1024, turns: int = 1000) -> list[int]:
    """Ours with that `ring_error`, and then two of `Line.track` with a stock Exciter.

    The first has a stock matrix that adds the phase. The second has the quadrupoles matched to the
    tune, which changes β too.
    """
    simulation = nc.Simulation(fodo(), nc.Beam("kicked", 1e-5, 2e-7))
    pulse, particles = nc.ProtocolC(1e-5, t1=turns // 2), simulation.particles(size)
    ours = simulation.run(pulse, particles, ring_error=nc.Errors(tune=tune_error))
    twiss, advanced, lost = fodo().twiss4d(), fodo(), [ours.lost]
    optics = {name: twiss[name][0] for name in ("betx", "alfx", "bety", "alfy", "dx", "dpx")}
    advance = xt.LineSegmentMap(qx=tune_error, qy=0, longitudinal_mode="frozen", **optics)
    advanced.append("advance", advance)
    for line in (advanced, fodo(tune_error)):
        line.insert("dipole", ours.waveform.exciter(), at=0, with_progress=False)
        line.track(beam := particles.copy(), num_turns=turns)
        lost.append(int(np.sum(beam.state <= 0)))
    return lost


def resonance() -> None:
    for error in np.linspace(0, 0.09, 10):
        print(f"{error:+.3f}: ours and stock tracking lose {resonance_losses(error)}", flush=True)


def ripple() -> None:
    """The ripple comes from a lens, by way of a tune curve that the drive does not follow."""
    for seed in range(3):
        study = study_of("sps").updated({"free": "auto", "ripple_error": 2e-4, "seed": seed})
        found = nc.run_study(study, design=True)
        print(f"seed {seed}: {found!r} at {found.settings}, safe {found.safe_tune_error}")
        line = thick_line(study.updated({"set": found.settings}))
        nc.make_thin(line, at=study.at)
        size = 2e-6 / (line.particle_ref.beta0[0] * line.particle_ref.gamma0[0])
        beam = nc.Beam("kicked", 18 * size, size, emittance_other=size, momentum_spread=1.5e-3)
        turns, ratios = np.arange(0.0, found.schedule.num_turns + 16, 8), []
        for phase in np.arange(8) * np.pi / 4:
            shifts = 2e-4 * np.sin(2 * np.pi * 50 * turns / found.ring.revolution_frequency + phase)
            curve = nc.TuneCurve(turns, shifts, follow=False)
            simulation = nc.Simulation(line, beam, at="cooling_dipole_place", tune_curve=curve)
            run = simulation.run(found.plan, simulation.particles(2048, seed=2**49))
            ratios.append(f"{run.cooling_ratio:.3f} ± {run.standard_error:.3f} ({run.lost} lost)")
        print("  " + ", ".join(ratios), flush=True)


if __name__ == "__main__":
    parts: list[Callable[[], None]] = [halo, robust_halo, resonance, ripple]
    for part in parts:
        if part.__name__.replace("_", "-") in sys.argv[1:] or not sys.argv[1:]:
            part()
