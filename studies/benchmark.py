"""Nanoseconds per particle-turn of the map and the reduced models, measured side by side."""

import ctypes
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.backend.contexts import make_context

ROUNDS = 7
SIZE = 4096
WAYS = {"1 thread": ("cpu", 1), "2 threads": ("cpu", 2), "OpenCL": ("opencl", 1)}
# Multiplications, fused or not, that a particle-turn puts through the FMA units.
MULTIPLIES = {"plain C": 6, "map": 2, "flow": 80, "averaged": 11}

Task = tuple[Callable[[], object], float]
"""Something to time, and the particle-turns in it."""


def schedule(turns: int, action: float = 0.05) -> nc.Schedule:
    return nc.ProtocolC(action, t1=turns // 2)


def through(line: xt.Line, beam: xt.Particles, turns: int, track: Any = xt.Line.track) -> Task:
    return lambda: track(line, beam.copy(), num_turns=turns), len(beam.x) * turns


def stock_tasks() -> dict[tuple[str, str], Task]:
    line = nc.one_turn_map()
    beam, dipole = nc.annulus(line, 0.05, 1024), nc.install(line, schedule(10_000))
    exciter = nc.Waveform.of(line, dipole).exciter(samples_per_turn=1)
    rotation = xt.LineSegmentMap(qx=0.414, qy=0.31, betx=1, bety=1)
    stock = xt.Line([exciter.copy(), xt.Multipole(knl=[0, 0, 2]), rotation])
    tasks = {("stock line", "1 thread"): through(stock, beam, 1000)}
    bunch = beam.copy()
    bunch.zeta = np.linspace(-1, 1, 1024)
    for name, element in (("Exciter", exciter), ("CoolingDipole", dipole)):
        for label, particles in ((" alone", beam), (" alone, bunch", bunch)):
            tasks[name + label, "1 thread"] = through(xt.Line([element.copy()]), particles, 10_000)
    return tasks


def our_tasks(way: str) -> dict[tuple[str, str], Task]:
    name, threads = WAYS[way]
    slow = 20 if name == "opencl" else 1
    tasks = {}
    for row, context, size, turns, track in (
        ("our line, Line.track", "openmp" if threads > 1 else name, 1024, 10_000, xt.Line.track),
        ("map", name, SIZE, 2_000_000, partial(nc.track, threads=threads)),
    ):
        line = nc.one_turn_map()
        nc.install(line, schedule(turns))
        line.build_tracker(_context=make_context(context, threads))
        tasks[row, way] = through(line, nc.annulus(line, 0.05, size), turns // slow, track)
    for model, turns in (("flow", 20_000), ("averaged", 100_000)):
        options: dict[str, Any] = {"model": model, "context": name, "threads": threads}
        tasks[model, way] = reduced(
            nc.Simulation(nc.one_turn_map(), nc.Beam(), **options), turns // slow
        )
    return tasks


def reduced(simulation: nc.Simulation, turns: int) -> Task:
    plan = schedule(turns, simulation.ring.action)
    return partial(simulation.final_actions, [plan], [simulation.sample(SIZE)]), SIZE * turns


def c_tasks(folder: str) -> dict[tuple[str, str], Task]:
    flags = ["-O3", "-march=native" if "x86" in platform.machine() else "-mcpu=native"]
    source, built = Path(__file__).with_name("baselines.c"), f"{folder}/baselines.so"
    subprocess.run(
        ["cc", *flags, "-ffp-contract=fast", "-shared", "-fPIC", source, "-o", built], check=True
    )
    library, whole, real = ctypes.CDLL(built), ctypes.c_int64, ctypes.c_double
    turns, angle = 300_000, 2 * np.pi * 0.414
    arrays = (np.zeros(turns), np.linspace(0.1, 0.3, SIZE), np.zeros(SIZE))
    numbers = (whole(SIZE), whole(turns), *map(real, (np.cos(angle), np.sin(angle), 1.0)))
    plain = partial(library.plain_loop, *numbers, *map(np.ctypeslib.as_ctypes, arrays))
    peak = partial(library.fma_peak, whole(5 * 10**7), real(0.999), real(0.1))
    return {
        ("plain C", "1 thread"): (plain, SIZE * turns),
        ("one FMA", "1 thread"): (peak, 96 * 5e7),
    }


def measure(tasks: dict[tuple[str, str], Task]) -> dict[tuple[str, str], float]:
    """The median of several rounds, each of which visits every task, a row at a time."""
    rows = list(dict.fromkeys(row for row, _ in tasks))
    times: dict[tuple[str, str], list[float]] = {key: [] for key in tasks}
    for _ in range(ROUNDS):
        for key in sorted(tasks, key=lambda key: rows.index(key[0])):
            work, amount = tasks[key]
            time.sleep(0.1)  # Lets the last task's OpenMP threads stop spinning.
            started = time.perf_counter()
            work()
            times[key].append(1e9 * (time.perf_counter() - started) / amount)
    return {key: float(np.median(each)) for key, each in times.items()}


def main() -> None:
    tasks = stock_tasks()
    for way in WAYS:
        try:
            tasks |= our_tasks(way)
        except nc.BackendError as error:
            print(f"{way} is left out: {error}")
    with tempfile.TemporaryDirectory() as folder:
        ns = measure(tasks | c_tasks(folder))
    one = {row: value for (row, way), value in ns.items() if way == "1 thread"}
    print("| ns per particle-turn |", " | ".join(WAYS), "| 1 over 2 threads | share of FMA peak |")
    for row, value in one.items():
        cells = [f"{ns[row, way]:.3g}" if (row, way) in ns else "" for way in WAYS]
        cells.append(f"{value / ns[row, '2 threads']:.2f}" if cells[1] else "")
        cells.append(f"{MULTIPLIES[row] * one['one FMA'] / value:.0%}" if row in MULTIPLIES else "")
        print(f"| {row} |", " | ".join(cells), "|")
    pairs = [("map", "stock line"), ("map", "plain C")]
    pairs += [(f"CoolingDipole alone{x}", f"Exciter alone{x}") for x in ("", ", bunch")]
    for quick, slow in pairs:
        print(f"{quick} is {one[slow] / one[quick]:,.2f} times as fast as {slow}")


if __name__ == "__main__":
    main()
