"""The fused lattice against Line.track, side by side, and how it scales."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.lattice.operations import WIDTH, Code
from nlcool_xsuite.lattice.table import FusedLattice

from .benchmark import Task, c_tasks, measure, through
from .rings import ring_study, thick_line

TURNS = {"pimms": 12_000, "ps": 1200, "sps": 1200, "lhc": 600}
SIZE = 512
_MULTIPLIES = {Code.QUADRUPOLE: 3, Code.EDGE: 4, Code.BEND: 3, Code.MULTIPOLE: 2}
_MULTIPLIES |= {Code.CURVED_MULTIPOLE: 10}


def driven_line(name: str, turns: int, size: int) -> tuple[xt.Line, xt.Particles]:
    study = ring_study(name)
    line, action = thick_line(study), float(study.action or 0)
    place = nc.make_thin(line, study.at)
    nc.install(line, nc.Schedule(0, 0.1 * action**1.5, turns, action=action), at=place)
    return line, nc.Beam(
        "annulus", action, emittance_other=action / 50, momentum_spread=2e-4
    ).particles(line, size)


def multiplies(line: xt.Line) -> int:
    """What a particle-turn puts through the FMA units: five for each drift, and the kicks."""
    table = FusedLattice.of(copy_line(line))
    codes, orders = table.operations & 255, table.records.reshape(-1, WIDTH)[:, 4]
    is_polynomial = np.isin(codes, [Code.MULTIPOLE, Code.CURVED_MULTIPOLE])
    return int(
        sum(5 + _MULTIPLIES.get(code, 0) for code in codes) + 4 * orders[is_polynomial].sum()
    )


def speeds() -> None:
    tasks: dict[tuple[str, str], Task] = {}
    counts = {}
    for name, turns in TURNS.items():
        line, beam = driven_line(name, turns, SIZE)
        counts[name] = multiplies(line)
        tasks[name, "stock"] = through(line, beam, turns // 100)
        for threads in (1, 2):
            tasks[name, str(threads)] = through(
                line, beam, turns, partial(nc.track, threads=threads)
            )
    with tempfile.TemporaryDirectory() as folder:
        peak = {key: task for key, task in c_tasks(folder).items() if key[0] == "one FMA"}
        ns = measure(tasks | peak)
    print("| ring | Line.track [ns] | fused [ns] | gain | from 2 threads | share of the FMA peak |")
    for name, count in counts.items():
        stock, one, two = (ns[name, way] for way in ("stock", "1", "2"))
        share = count * ns["one FMA", "1 thread"] / one
        print(
            f"| {name} | {stock:,.0f} | {one:,.0f} | {stock / one:.1f} | "
            f"{one / two:.2f} | {share:.0%} |"
        )


def scaled(size: int, turns: int) -> None:
    line, beam = driven_line("pimms", turns, size)
    nc.track(line, beam.copy())
    started = time.perf_counter()
    nc.track(line, beam, turns)
    # The peak in getrusage would be the parent's, which has held the LHC.
    memory = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    print(f"| {size:,} | {turns:,} | {time.perf_counter() - started:.1f} s | {memory:.0f} MiB |")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        scaled(*map(int, sys.argv[1:]))
    else:
        speeds()
        for case in ((4096, 10_000), (40_960, 10_000), (4096, 100_000)):
            command = [sys.executable, "-m", "studies.lattice_speed", *map(str, case)]
            subprocess.run(command, check=True)
