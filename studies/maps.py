"""The symplectic maps beside the elements: their speed, and that they give the same answers.

python -m studies.maps speed|drift|ratios [RING ...]
python -m studies.maps losses|cleaning|command

A ring is designed for once, with `--free auto`, and that design is kept in results/maps.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import xobjects as xo

import nlcool_xsuite as nc
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.designer.problem import Problem
from nlcool_xsuite.designer.solving import solve
from nlcool_xsuite.lattice import kernel
from nlcool_xsuite.lattice.comparing import Misses
from nlcool_xsuite.lattice.frames import Frame
from nlcool_xsuite.lattice.maps import Maps, Voyage
from nlcool_xsuite.lattice.table import FusedLattice
from nlcool_xsuite.ring.motion import window
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.study.preparation import Workbench

from .benchmark import c_tasks, measure
from .experiments import CASES as EXPERIMENTS
from .rings import ring_study
from .settings import CASES, study_of

LARGE = "sps", "ps", "lhc"
RELEASE = "60a8cf7"
_SIZE, _SEED, _NATURAL_TIMES = 16384, 7, 75
_JAW = {"lattice": [str(Path(__file__).parents[1] / "tests" / "inputs" / "jaw.madx")], "thin": True}
_JAW |= {"kick": "10sigma", "nemitt": "0.2um", "max_turns": 20_000, "max_lost": 0.05}
_README = (
    "--line lhcb1 --thin --at mkqa.6l4.b1 --particle proton --p0c 450GeV --set vrf400=6 "
    "--set lagrf400.b1=0.5 --kick 6sigma --nemitt 2.5um --momentum-spread 3e-4 --max-turns 40000 "
    "--max-kick 2urad --free auto --overwrite"
)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def designed(name: str, study: nc.Study | None = None) -> tuple[nc.Simulation, nc.Result]:
    plain, folder = study or study_of(name), Path("results", "maps", name)
    if not (folder / "summary.json").exists():
        changes = {"out": str(folder)} | ({} if study else {"free": "auto"})
        found, seconds = timed(lambda: nc.run_study(plain.updated(changes), design=True))
        figure, safe = found.goal.figure(found.outcome), found.safe_tune_error or (0, 0)
        print(
            f"{name}: {figure.value:.4f} ± {figure.error:.4f} in {found.schedule.num_turns:,} "
            f"turns, safe from {safe[0]:+.2e} to {safe[1]:+.2e}, {dict(found.settings)}, "
            f"{seconds:.0f} s; {found.verdict}: {found.judgement.reason}",
            flush=True,
        )
    result = nc.load_result(folder)
    return Workbench(plain).simulation(dict(result.settings)), result


def speed(name: str) -> None:
    """On one core, with the designed pulse playing."""
    simulation, result = designed(name)
    line, beam = copy_line(simulation.line), simulation.particles(_SIZE, _SEED)
    nc.install(line, result.schedule, at=study_of(name).at and "cooling_dipole_place")
    table = FusedLattice.of(line)
    turns = result.schedule.num_turns
    few = beam.filter(beam.particle_id < 256)
    with tempfile.TemporaryDirectory() as folder:
        with patch.dict(os.environ, NLCOOL_CACHE_DIR=folder):
            _, compiling = timed(lambda: kernel._kernel.__wrapped__(xo.context_default, True))
        checked, fitting = timed(lambda: Maps(table, Voyage(beam, turns), 1))
        bare = Maps(table, Voyage(beam, turns, care=0), 1)
        tasks = {
            ("elements", ""): (lambda: kernel.track(table, few.copy(), 2000, 1), 256 * 2000),
            ("maps", ""): (lambda: bare.track(beam.copy(), 2000), _SIZE * 2000),
            ("checked", ""): (lambda: checked.track(beam.copy(), 2000), _SIZE * 2000),
        }
        ns = measure(tasks | {("peak", ""): c_tasks(folder)["one FMA", "1 thread"]})
    elements, maps, both, peak = ns.values()
    share, found = sum(each.multiplies for each in bare.mapped.maps) * peak / maps, bare.summary
    print(
        f"| {name} | {elements:,.0f} ns | {maps:.0f} ns | {elements / maps:.1f} times | "
        f"{elements / both:.1f} with the exposed | {found['number']} maps, "
        f"{found['terms']} terms | "
        f"fit {fitting:.1f} s, compiling {compiling:.1f} s | {share:.0%} of the FMA peak |"
    )


def drift(name: str, turns: int = 10**6, span: int = 8192) -> None:
    """The change of each particle's mean actions, as a share of the beam's in that plane."""
    simulation, _ = designed(name)
    table, beam = FusedLattice.of(copy_line(simulation.line)), simulation.particles(_SIZE, _SEED)
    start = kernel.Batch.of(beam).take(slice(0, None, _SIZE // 32))
    frame = Frame.closed(table.steady().open(), start)

    def actions(way: FusedLattice, batch: kernel.Batch) -> np.ndarray:
        log = kernel.fly(way, batch, span, logged=True).logged_points
        return np.tensordot(window(span), [frame.sizes(each)[:2] ** 2 for each in log], 1)

    maps, _, loop = Maps(table, Voyage(beam, span, care=0), None).mapped
    if loop:
        table, maps, frame = loop.elements, loop.table, loop.frame
        start = start._replace(states=kernel.fly(loop.entry, start, 1).states)
    for title, way in (("elements", table), ("maps", maps)):
        end = start._replace(states=kernel.fly(way, start, turns).states)
        first, last = actions(way, start), actions(way, end)
        changes = (last - first) / first.mean(axis=1, keepdims=True)
        for plane, each in zip("xy", changes, strict=True):
            print(
                f"| {name} | {title} | {plane} | median {np.median(np.abs(each)):.1e} | largest "
                f"{np.abs(each).max():.1e} | mean {each.mean():+.1e} ± {each.std() / 32**0.5:.1e} |"
            )


def both_ways(simulation: nc.Simulation, result: nc.Result, size: int) -> tuple[nc.Result, ...]:
    """Where the maps would save nothing, or fail their check, they are forced."""
    run = partial(simulation.track, result.schedule, simulation.particles(size, _SEED))
    if not (mapped := run()).mapped:
        print("    forced, for the product takes", dict(mapped.rows())["Maps"])
        with (
            patch("nlcool_xsuite.lattice.maps._LEAST_GAIN", 0),
            patch("nlcool_xsuite.lattice.maps.compared", return_value=Misses(np.nan, np.nan)),
            patch("nlcool_xsuite.lattice.mapping.USUAL_COST", 20),
            patch("nlcool_xsuite.lattice.fitting.MULTIPLIES_PER_RECORD", 80),
        ):
            mapped = run()
    print("   ", dict(mapped.rows())["Maps"], flush=True)
    with patch.object(simulation, "unmapped", "they are compared"):
        return mapped, run()


def ratios(name: str) -> None:
    """Of a pulse at the chosen settings, so short that the elements take only minutes."""
    simulation, chosen = designed(name)
    turns = min(int(_NATURAL_TIMES * simulation.ring.natural_time) + 1, chosen.schedule.num_turns)
    problem = Problem(lambda _: simulation, Limits(max_turns=turns), verify=False)
    mapped, plain = both_ways(simulation, solve(problem, explain=False).result, _SIZE)
    gap, noise = mapped.goal.change(mapped.outcome, plain.outcome)
    print(
        f"| {name} | {mapped.schedule.num_turns:,} turns | {mapped.cooling_ratio:.4f} by maps | "
        f"{plain.cooling_ratio:.4f} | {gap:+.4f} ± {noise:.4f} | "
        f"{mapped.lost} and {plain.lost} lost |"
    )


def losses(name: str) -> None:
    harsh = ring_study("lhc", **EXPERIMENTS["lhc-harsh"][1])
    study, size = (harsh, 4096) if name == "harsh" else (nc.Study.of(_JAW), 4 * _SIZE)
    mapped, plain = (x.outcome.is_lost for x in both_ways(*designed(name, study), size))
    noise = np.sqrt(np.count_nonzero(mapped != plain))
    print(f"| {name} | of {size:,} | {mapped.sum()} by maps | {plain.sum()} | ± {noise:.0f} |")


def cleaning(turns: int = 100_000) -> None:
    """The time by element is that of a part of the same sample, scaled up."""
    weak = {"max_turns": None, "turns": turns, "max_kick": "40nrad"}
    study = ring_study("lhc", **EXPERIMENTS["halo-lhc"][1] | weak)
    found = solve(replace(Workbench(study).problem(), verify=False), explain=False)
    simulation, design = found.best.simulation, found.result
    result, seconds = timed(lambda: simulation.run(design.schedule))
    part = simulation.particles(256)
    plain = simulation.by_elements("they are compared")
    short, long = (
        timed(partial(plain.track, nc.Schedule(0, 0, x), part))[1] for x in (500, 10_500)
    )
    whole = (long - short) * len(result.points_before) / 256 * turns / 10_000
    print(f"{result!r}: {result.judgement.reason}")
    print(
        f"{seconds:.0f} s through maps, and {whole:,.0f} s by element: {whole / seconds:.1f} times"
    )


def command(*releases: str) -> None:
    """The README's, with a cold cache and then a warm one. "now" is this working tree."""
    files = [x for path in ring_study("lhc").lattice for x in ("--lattice", path)]
    for release in releases or (RELEASE, "now"):
        with tempfile.TemporaryDirectory() as folder:
            if release != "now":
                archive = subprocess.check_output(
                    ["git", "archive", release, "nlcool_xsuite", "lattices"]
                )
                subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            words = [sys.executable, "-m", "nlcool_xsuite", "design", *files, *_README.split()]
            how: dict[str, Any] = {"env": os.environ | {"NLCOOL_CACHE_DIR": f"{folder}/cache"}}
            how |= {"cwd": "." if release == "now" else folder, "stderr": subprocess.DEVNULL}
            run = partial(
                subprocess.check_output, [*words, "--out", f"{folder}/out"], text=True, **how
            )
            for cache in ("cold", "warm"):
                printed, seconds = timed(run)
                print(
                    f"| {release} | {cache} | {seconds:.0f} s | {printed.splitlines()[0]} |",
                    flush=True,
                )


if __name__ == "__main__":
    what, *names = sys.argv[1:]
    each_of = {speed: LARGE, drift: LARGE, ratios: CASES, losses: ("jaw", "harsh"), designed: CASES}
    if (task := globals()[what]) in each_of:
        for each in names or each_of[task]:
            task(each)
    else:
        task(*names)
