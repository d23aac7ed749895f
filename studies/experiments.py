"""Designs for 6D beams, to cool and to clean. Name cases, or run all.

Those in a simple ring are tracked once more, by stock `Line.track` with an aperture of its own.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc

from .rings import HALO_KNOBS, LHC_BEAM, PS_BEAM, ring_study, thick_line

_L, _P = {"kick": "6sigma", "turns": 40_000}, {"kick": "10sigma", "turns": 40_000}
_LHC = LHC_BEAM | {"max_turns": 40_000}
_HARSH = _LHC | {"set": {"on_mo.b1": -3}, "plane": "y", "at": 0.0, "action": 6.5e-8}
_CHROMATIC = _LHC | {"set": {"dqpx.b1": 15, "dqpy.b1": 15}, "max_kick": "2urad"}
_HALO = {"goal": "clean", "set": HALO_KNOBS, "max_turns": 40_000}
_LHC_HALO = {"action": None, "nemitt": "2.5um", "momentum_spread": 3e-4, "max_kick": "2urad"}
BOOSTER = {"action": None, "kick": "8sigma", "nemitt": "1.5um", "momentum_spread": 8e-4}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "L": ("L", _L),
    "L-chromatic": ("L", _L | {"set": {"dqx": 15, "dqy": 15}}),
    "L-long": ("L", _L | {"turns": 400_000}),
    "P": ("P", _P | {"band": "40kHz:25MHz"}),
    "P-narrow": ("P", _P | {"band": "40kHz:1MHz"}),
    "ps": ("ps", PS_BEAM),
    "leir": ("leir", {"beam": "kicked", "emittance": 1e-6}),
    "psb": ("psb", BOOSTER | {"max_turns": "0.2s"}),
    "lhc": ("lhc", _LHC),
    "lhc-harsh": ("lhc", _HARSH),
    "lhc-harsh-unverified": ("lhc", _HARSH | {"verify": False}),
    "lhc-chromatic": ("lhc", _CHROMATIC),
    "lhc-free": ("lhc", _CHROMATIC | {"free": ["set.on_mo.b1=-1:-0.02"]}),
    "halo": ("L", _HALO),
    "halo-plain": ("L", _HALO | {"set": {"det_xx": 4e4, "det_xy": 0, "dqx": 0, "dqy": 0}}),
    "halo-weak": ("L", _HALO | {"max_kick": "0.1urad"}),
    "halo-robust": ("L", _HALO | {"tune_error": 1e-4}),
    "halo-lhc": ("lhc", _HALO | _LHC_HALO | {"set": {"on_mo.b1": -0.4}}),
}


def design(title: str, study: nc.Study) -> nc.Result:
    started = time.perf_counter()
    result = nc.run_study(study, design=True)
    summary, account = result.summary(), result.details["design"]
    if result.collimation:
        names = ("halo_left", "core_lost", "core_growth")
        figures = ", ".join(f"{n} {summary[n]:.2g} ± {summary[n + '_error']:.1g}" for n in names)
    else:
        figures = f"{result.cooling_ratio:.4f} ± {result.standard_error:.4f}"
        figures += f", floor {result.liouville_floor:.4f}"
    print(
        f"{title}: {figures}; {len(result.points_before):,} particles, {result.lost} lost, "
        f"{result.schedule.num_turns:,} turns, {result.drive.peak_kick:.2g} rad, "
        f"{time.perf_counter() - started:.0f} s",
        f"{result.verdict}: {result.details['verdict_reason']}",
        *account["messages"],
        *(f"{key} {value:.3g}" for key, value in account.items() if "worst" in key and value),
        sep="\n    ",
        flush=True,
    )
    return result


def replay(study: nc.Study, result: nc.Result) -> None:
    line, before, beta = thick_line(study), result.before, study.set["betx"]
    if limits := result.collimation:
        gap = (2 * beta * limits.action(limits.collimator)) ** 0.5
        line.insert("jaw", xt.LimitRect(min_x=-gap, max_x=gap), at=0, with_progress=False)
    nc.install(line, result.schedule, sideband=result.sideband)
    line.track(after := before.copy(), num_turns=result.schedule.num_turns)
    after.sort(interleave_lost_particles=True)
    old, new = ((p.x**2 / beta + beta * p.px**2) / 2 for p in (before, after))
    weight, alive = before.weight, after.state > 0
    if not limits:
        print(f"    Line.track: {new.mean() / old.mean():.4f}, {np.sum(~alive)} lost")
        return
    core, edge = old < limits.action(limits.core), limits.action(limits.halo)
    left = weight[alive & (new > edge)].sum() / weight[old > edge].sum()
    lost = weight[core & ~alive].sum() / weight[core].sum()
    growth = (weight * new)[core & alive].sum() / (weight * old)[core & alive].sum() - 1
    print(f"    Line.track: halo_left {left:.2g}, core_lost {lost:.2g}, core_growth {growth:.2g}")


def both_planes() -> None:
    fodo = {"kick": "10sigma", "emittance": 2e-7, "emittance_other": 2e-7, "turns": 20_000}
    for name, beam in (("P", _P), ("fodo", fodo)):
        common = {"turns": beam["turns"], "set": {"dqx": 0, "dqy": 0} if name == "P" else {}}
        with tempfile.TemporaryDirectory() as folder:
            first = ring_study(name, **beam | common, kick_other="10sigma", out=folder)
            design(f"{name}, x", first)
            at = {"at": "kicker_y"} if name == "fodo" else {}
            design(f"{name}, then y", ring_study(name, **common, **at, beam=folder, plane="y"))


def ripple() -> None:
    """50 Hz, at twice the beam's tune shift."""
    calm = design("no ripple", ring_study("L", **_L))
    seconds = np.arange(0, 3.6, 5e-4)
    shifts = 2 * calm.ring.tune_shift * np.sin(2 * np.pi * 50 * seconds)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ripple.csv")
        np.savetxt(path, np.column_stack([seconds, shifts]), header="time[s] tune_shift")
        for title, follow in (("followed", True), ("ignored", False)):
            study = ring_study("L", **_L, tune_curve=str(path), follow=follow)
            nc.save_schedule(calm.schedule, plan := Path(folder, f"{title}.json"))
            result = nc.run_study(study.updated({"schedule": str(plan), "turns": None}))
            print(f"{title}: {result.cooling_ratio:.4f}, {result.verdict}", flush=True)


def fixed_settings() -> None:
    """What the case "lhc-free" has to match, in the model."""
    study = ring_study("lhc", **_CHROMATIC, verify=False, effort=0.5)
    for value in -np.geomspace(0.02, 1, 8).round(3):
        try:
            found = nc.run_study(study.updated({"set": {"on_mo.b1": value}}), design=True)
            print(f"on_mo.b1 = {value}: {found.cooling_ratio:.4f}, {found.verdict}", flush=True)
        except nc.CoolingError as refusal:
            print(f"on_mo.b1 = {value}: {refusal}", flush=True)


OTHERS = {"both-planes": both_planes, "ripple": ripple, "lhc-fixed": fixed_settings}

if __name__ == "__main__":
    for case in sys.argv[1:] or [*CASES, *OTHERS]:
        if case in OTHERS:
            OTHERS[case]()
            continue
        study = ring_study(CASES[case][0], **CASES[case][1])
        result = design(case, study)
        if study.lattice == ["simple"]:
            replay(study, result)
