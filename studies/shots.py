"""Shots in stock xtrack, and how well the next one does. All is kept in results/shots.

python -m studies.shots mixed|locked|charged|cleaning [SEED ...]
python -m studies.shots sps first second known
python -m studies.shots measured|times
"""

import os
import sys
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.files.tables import write_table

from .intensity import with_space_charge
from .maps import timed
from .rings import HALO_KNOBS, ring_study, thick_line
from .settings import study_of
from .shooting import Shot, Truth, bunch, shoot
from .stock import mean_action

P0 = ring_study("P0", kick="10sigma", max_kick="7urad")
_LOCKED = P0.updated({"delay": 792})
_CHARGED = _LOCKED.updated({"intensity": 1e10})
EMITTANCE = 2e-6 * xt.PROTON_MASS_EV / 14e9
ANGLE = 10 * (EMITTANCE / 16) ** 0.5
_FOLDER = Path(os.environ.get("NLCOOL_SHOTS", "results/shots")).resolve()


def in_p0(plan: Path | None, truth: Truth, seed: int, intensity: float = 0) -> tuple[Shot, float]:
    """And its ratio. A charge acts through xfields."""
    line, size = truth.simple_ring(P0.set, 14e9), 4096 if intensity else 2048
    beam = bunch(line, EMITTANCE * np.array([truth.emittance, 1]), 5e-4, size, seed)
    if intensity:
        beam.weight, line = intensity / size, with_space_charge(line, beam, (96, 24, 8))
    made = shoot(line, beam, ANGLE, plan and plan / "waveform.csv", truth, 3000 + 137 * (seed % 20))
    return made, mean_action(line, made.after) / mean_action(line, made.before)


def true_values(truth: Truth) -> dict[str, float]:
    values = {"tune": 0.21 + truth.tune, "detuning": 300 * truth.detuning, "gain": truth.gain}
    return values | {"emittance": EMITTANCE * truth.emittance, "kick": ANGLE * truth.kick}


def _planned(study: nc.Study, name: str) -> Path:
    if not (folder := _FOLDER / name).exists():
        seconds = timed(partial(nc.run_study, study.updated({"out": folder}), design=True))[1]
        print(f"The plan {name} took {seconds:.0f} s.", flush=True)
    return folder


def _series(plan: Path, seed: int, count: int, intensity: float = 0) -> list[float]:
    """The ratios of so many shots, of which each learns from the one before."""
    truth, ratios, played = Truth.drawn(seed), [], cast(Any, plan)
    for number in range(1, count + 1):
        made, ratio = in_p0(plan, truth, seed + 100 * number, intensity)
        ratios.append(ratio)
        if number < count:
            (plan := _FOLDER / f"shot-{os.getpid()}").mkdir(exist_ok=True)
            played = nc.shot(played, made.save(plan / "record.csv", seed=seed))
            write_table(plan / "waveform.csv", played.result.waveform.turn_pieces())
            fitted, values = played.result.fitted, true_values(truth).items()
            misses = (
                f"{k} {(fitted[k]['value'] - x) / fitted[k]['error']:+.2f}" for k, x in values
            )
            print(f"  {played.verdict} at {played.cooling_ratio:.3f}; in σ: {', '.join(misses)}")
    return ratios


def mixed(*seeds: str) -> None:
    plan = _planned(P0, "mixed")
    for seed in map(int, seeds or range(20)):
        truth, (first, second) = Truth.drawn(seed), _series(plan, seed, 2)
        floor = nc.theory.kicked_floor(10 * truth.kick / truth.emittance**0.5)
        print(f"| {seed} | {first:.3f} | {second:.3f} | {second / floor - 1:+.1%} |", flush=True)


def locked(*seeds: str) -> None:
    plan = _planned(_LOCKED, "locked")
    for seed in map(int, seeds or range(10)):
        print(f"| {seed} | {' | '.join(f'{x:.3f}' for x in _series(plan, seed, 3))} |", flush=True)


def charged(*seeds: str) -> None:
    plan = _planned(_CHARGED, "charged")
    for seed in map(int, seeds or range(3)):
        first, second = _series(plan, seed, 2, 1e10)
        print(f"| {seed} | {first:.3f} | {second:.3f} |", flush=True)


def cleaning(*seeds: str) -> None:
    """In the ring like the LHC. The records are the pulse's, and that of a test kick of 2 σ."""
    study = ring_study("L", goal="clean", set=HALO_KNOBS, max_turns=3400)
    plan, emittance = _planned(study, "cleaning"), 2.5e-6 * xt.PROTON_MASS_EV / 450e9
    sigma = (200 * emittance) ** 0.5

    def fired(truth: Truth, waveform: Path | None, seed: int) -> Shot:
        ring = truth.simple_ring(study.set, 450e9)
        beam = bunch(ring, np.full(2, emittance), 3e-4, 32768, seed)
        for name in ("x", "px", "y", "py"):
            setattr(beam, name, getattr(beam, name) * (1 + (beam.particle_id % 20 == 0)))
        beam = beam.filter(np.maximum(*(amplitudes(beam, plane) for plane in "xy")) < 6)
        line = xt.Line([xt.LimitRect(min_x=-6 * sigma, max_x=6 * sigma), *ring.elements])
        angle, wait = (0, 0) if waveform else (2 * sigma / 200, 1500)
        return shoot(line, beam, angle, waveform, truth, wait)

    def amplitudes(beam: xt.Particles, plane: str = "x") -> np.ndarray:
        sizes = np.hypot(getattr(beam, plane), 200 * getattr(beam, f"p{plane}")) / sigma
        return np.where(beam.state > 0, sizes, np.nan)[np.argsort(beam.particle_id)]

    def told(made: Shot) -> str:
        before, after = amplitudes(made.before), amplitudes(made.after)
        core, left = before < 3, np.sum(after > 4) / np.sum(before > 4)
        growth = np.nanmean(after[core] ** 2) / np.mean(before[core] ** 2) - 1
        return f"{left:.3f} left, core {np.isnan(after[core]).mean():.1e} lost, {growth:+.1%}"

    for seed in map(int, seeds or range(8)):
        truth, out = Truth.drawn(seed)._replace(emittance=1), _FOLDER / "cleaning-next"
        first = fired(truth, plan / "waveform.csv", seed)
        records = [first.save(_FOLDER / "pulse.csv", seed=seed)]
        records.append(fired(truth, None, seed + 100).save(_FOLDER / "kick.csv", seed=seed + 100))
        found, seconds = timed(partial(nc.shot, plan, records, out=out, overwrite=True))
        second = fired(truth, out / "waveform.csv", seed + 200)
        print(f"{truth}\n{found}\nIt took {seconds:.0f} s.")
        print(f"| {seed} | {told(first)} | {told(second)} |", flush=True)


def _sps(octupole: float = -9.956) -> nc.Study:
    changes = {"set": {"kloen52002": octupole}, "max_turns": 8000, "pickup_at": "begi.10010"}
    return study_of("sps").updated(changes)


def sps(*shots: str) -> None:
    """The tune is 1e-3 higher, the octupole 20 % stronger, and the dipole 10 % weaker."""
    model, truth = _sps(), Truth(gain=0.9)
    line = thick_line(real := _sps(1.2 * -9.956))
    twiss = line.twiss4d()
    targets = xt.TargetSet(qx=twiss.qx + 1e-3, qy=twiss.qy, tol=1e-8)
    line.match(method="4d", vary=xt.VaryList(["kqf", "kqd"], step=1e-8), targets=targets)
    real = real.updated({"set": {name: float(line[name]) for name in ("kqf", "kqd")}})
    nc.make_thin(line, "begi.10010")
    line.build_tracker()
    line.optimize_for_tracking(compile=False, keep_markers=False, verbose=False)
    line.discard_tracker()
    with chdir(_FOLDER):  # Its compiler would take this project for its own.
        line.build_tracker(use_prebuilt_kernels=False)
    twiss, emittance = line.twiss(), 2e-6 * xt.PROTON_MASS_EV / 26e9

    def fired(plan: Path, seed: int) -> Shot:
        x, px, y, py, zeta, pzeta = np.random.default_rng(seed).normal(size=(6, 1024))
        sizes = 1.5e-3 * zeta * abs(twiss.bets0), 1.5e-3 * pzeta
        inside = np.minimum(1, 2.6 / np.hypot(zeta, pzeta))  # The bucket holds no more.
        beam = line.build_particles(
            **{"x_norm": x, "px_norm": px, "y_norm": y, "py_norm": py},
            **{"zeta": twiss.zeta[0] + sizes[0] * inside, "delta": sizes[1] * inside},
            nemitt_x=2e-6,
            nemitt_y=2e-6,
        )
        angle = 6 * (emittance / twiss.betx[0]) ** 0.5
        made = shoot(line, beam, angle, plan / "waveform.csv", truth, 2500)
        lost, ratio = np.sum(beam.state <= 0), action(made.after) / action(made.before)
        print(f"| {plan.name} | {ratio:.3f} | {lost} lost |", flush=True)
        return made

    def action(beam: xt.Particles) -> float:
        x, px = beam.x - twiss.dx[0] * beam.delta, beam.px - twiss.dpx[0] * beam.delta
        squares = x**2 + (twiss.alfx[0] * x + twiss.betx[0] * px) ** 2
        return float(squares[beam.state > 0].mean())

    plan, record = _planned(model, "sps"), _FOLDER / "sps.csv"
    if "first" in shots:
        fired(plan, 1).save(record)
    if "second" in shots:
        found, seconds = timed(partial(nc.shot, plan, record, out=_FOLDER / "next", overwrite=True))
        print(f"{found}\nIt took {seconds:.0f} s.", flush=True)
        fired(_FOLDER / "next", 2)
    if "known" in shots:
        print(nc.load_result(_planned(real.updated({"known_error": {"kick": -0.1}}), "known")))


def measured() -> None:
    """The SPS's own records, which are in the folder `measured` beside the lattices."""
    for name, plane in (
        ("sps_kick_x.csv", "x"),
        ("sps_kick_y.csv", "y"),
        ("sps_200turns.sdds", "x"),
    ):
        plan = _planned(_sps().updated({"plane": plane}), f"sps-{plane}")
        try:
            print(
                nc.shot(plan, Path(os.environ["NLCOOL_LATTICES"]).with_name("measured") / name),
                flush=True,
            )
        except nc.CoolingError as refusal:
            print(refusal)


def times() -> None:
    """With every file written, and a warm cache."""
    for name, study in (("mixed", P0), ("locked", _LOCKED), ("charged", _CHARGED)):
        plan, out = _planned(study, name), {"out": _FOLDER / "timed", "overwrite": True}
        record = in_p0(plan, Truth.drawn(1), 1, study.intensity or 0)[0].save(_FOLDER / "timed.csv")
        jobs: list[Callable[[], object]] = [partial(nc.run_study, study.updated(out), design=True)]
        jobs.append(partial(nc.shot, plan, record, **out))  # type: ignore[arg-type]
        first, second = (min(timed(each)[1] for _ in range(3)) for each in jobs)
        print(f"| {name} | {first:.1f} s | {second:.1f} s | {second / first:.2f} |", flush=True)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
