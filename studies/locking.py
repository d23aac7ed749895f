"""Pulses that are locked to the kick, and their replay in stock xtrack.

python -m studies.locking delays|errors|replays|times
python -m studies.locking real|fixed sps|lhc [SEED ...]
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.study.preparation import Workbench

from .maps import timed
from .rings import ring_study
from .settings import study_of
from .stock import gaussian, mean_action, stock_ring

P0 = ring_study("P0", kick="10sigma", max_kick="7urad")
CASES: list[dict[str, Any]] = [{"delay": turns} for turns in (396, 792, 1583, 16_000)]
CASES.append({"delay": 0, "max_kick": "1.2urad"})
_SEEDS = range(5)
_KNOBS = {"sps": {"kloen52002": -9.956}, "lhc": {"kof.b1": -0.5588}}
_NATURAL_TIMES = {"sps": 88, "lhc": 178}
"""The settings that `auto` takes for a mixed beam, and the natural time there [turns]."""


def designs(study: nc.Study) -> list[nc.Result]:
    return [nc.run_study(study.updated({"seed": seed}), design=True) for seed in _SEEDS]


def row(title: object, results: list[nc.Result]) -> None:
    ratios = ", ".join(f"{each.cooling_ratio:.3f}" for each in results)
    lengths = [each.schedule.num_turns for each in results]
    verdicts = {each.verdict for each in results}
    print(f"| {title} | {ratios} | {min(lengths):,} to {max(lengths):,} | {verdicts} |", flush=True)


def delays() -> None:
    for case in (*CASES, {}):
        row(case, designs(P0.updated(case)))


def errors() -> None:
    """The worst of nine rings, each tracked with 8,192 particles."""
    study = P0.updated({"delay": 792, "tune_error": 6e-5, "first_kick_error": 0.05})
    simulation = Workbench(study).simulation()
    rings = [nc.Errors(x, first_kick=y) for x in (-6e-5, 0, 6e-5) for y in (-0.05, 0, 0.05)]
    for found in designs(study):
        beam = simulation.particles(8192, 99)
        ratios = [simulation.run(found.plan, beam, ring_error=x).cooling_ratio for x in rings]
        stated = found.details["design"]["worst_ratio"]
        print(
            f"| {ratios[4]:.3f} | worst {max(ratios):.3f}, stated {stated:.3f} | {found.verdict} |"
        )


def replayed(folder: Path, exciter: Path | None, size: int = 8192) -> float:
    """In a stock ring, with a Gaussian that is kicked here."""
    line = stock_ring(P0.set, 14e9)
    beam = gaussian(line, 2e-6, 5e-4, size)
    beam.px += 10 * np.sqrt(mean_action(line, beam) / P0.set["betx"])
    before = mean_action(line, beam)
    table = np.genfromtxt(folder / "waveform.csv", delimiter=",", names=True)
    if exciter:
        kicker = xt.Exciter.from_dict(json.loads(exciter.read_text()))
        driven = xt.Line([kicker, *line.elements], particle_ref=line.particle_ref)
        driven.track(beam, num_turns=int(table["turn"][-1]) + 1)
        return mean_action(line, beam) / before
    if delay := int(table["turn"][0]):
        line.track(beam, num_turns=delay)
    for each in table:
        lag = 2 * np.pi * each["drive_tune"] * beam.zeta / line.get_length()
        beam.px += each["amplitude_rad"] * np.cos(each["phase_rad"] - lag)
        line.track(beam)
    return mean_action(line, beam) / before


def replays() -> None:
    for case in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder, exciter = Path(name, "plan"), Path(name, "exciter.json")
            found = nc.run_study(P0.updated(case | {"out": folder}), design=True)
            export = [sys.executable, "-m", "nlcool_xsuite", "export", folder, "--exciter", exciter]
            subprocess.run([*map(str, export)], check=True, stdout=subprocess.DEVNULL)
            table, element = (replayed(folder, each) for each in (None, exciter))
        print(f"| {case} | {found.cooling_ratio:.4f} | {table:.4f} | {element:.4f} |", flush=True)


def times() -> None:
    nc.run_study(P0.updated({"delay": 0, "effort": 0.01}), design=True)
    for case in ({}, *CASES):
        _, seconds = timed(partial(nc.run_study, P0.updated(case), design=True))
        print(f"| {case} | {seconds:.1f} s |", flush=True)


def real(name: str, *seeds: str) -> None:
    _real(name, {"free": "auto"}, seeds)


def fixed(name: str, *seeds: str) -> None:
    """Auto may lower the detuning, and so the delay in natural times. Here it stays at 12."""
    _real(name, {"set": _KNOBS[name]}, seeds)


def _real(name: str, changes: dict[str, Any], seeds: tuple[str, ...]) -> None:
    study = study_of(name).updated(changes | {"delay": 12 * _NATURAL_TIMES[name]})
    for seed in seeds or range(3):
        found, seconds = timed(partial(nc.run_study, study.updated({"seed": seed}), design=True))
        print(
            f"| {name} {seed} | {found.cooling_ratio:.4f} ± {found.standard_error:.4f} | "
            f"{found.ring.delay / found.ring.natural_time:.1f} natural times | "
            f"{found.schedule.num_turns:,} | {dict(found.settings)} | {found.safe_tune_error} | "
            f"{seconds:.0f} s | {found.verdict}: {found.judgement.reason} |",
            flush=True,
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
