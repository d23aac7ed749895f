"""A design with no length given, from the measured ring to the verdict, beside an older release.

Run it in a git clone. The release is unpacked for the run, and needs the package `cma`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import nlcool_xsuite as nc

from .rings import ring_study

RELEASE = "1c19488"
CASES: dict[str, dict[str, Any]] = {
    "P": {"kick": "10sigma"},
    "fodo": {"kick": "10sigma", "emittance": 2e-7, "emittance_other": 2e-7},
}
_PARTICLES, _ROUNDS = 4096, 3
_MEASURED = "Measuring the ring's response"


def measure(name: str) -> dict[str, float]:
    """With the package that is first on the path. A design that costs nothing compiles first."""
    study, starts = ring_study(name, **CASES[name]), dict[str, float]()
    nc.run_study(study.updated({"turns": 1000, "effort": 0.01}), design=True)

    def note(stage: str, *_: object) -> None:
        starts.setdefault(stage, time.perf_counter())

    result = nc.run_study(study, design=True, progress=note)
    seconds = time.perf_counter() - starts[_MEASURED]
    with tempfile.TemporaryDirectory() as folder:
        # The same large sample for both, since the designs' own differ by more than the designs do.
        nc.save_schedule(result.schedule, path := f"{folder}/schedule.json")
        again = nc.run_study(study.updated({"schedule": path, "particles": _PARTICLES, "seed": 7}))
    figures = {"ratio": result.cooling_ratio, "again": again.cooling_ratio}
    return figures | {"seconds": seconds, "turns": result.schedule.num_turns}


def _apart(name: str, folder: str) -> dict[str, float]:
    """In a process of its own, with the package in this folder."""
    command = [sys.executable, "-m", "studies.design_speed", name]
    paths = {"PYTHONPATH": str(Path.cwd())}
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | paths))


def main() -> None:
    print(f"| ring | code | turns | ratio | on {_PARTICLES:,} particles | time |")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "nlcool_xsuite", "lattices"])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in CASES:
            runs = [[_apart(name, folder) for folder in (old, ".")] for _ in range(_ROUNDS)]
            times = [[found["seconds"] for found in pair] for pair in runs]
            for code, found, seconds in zip(
                (RELEASE, "now"), runs[0], zip(*times, strict=True), strict=True
            ):
                print(
                    f"| {name} | {code} | {found['turns']:,} | {found['ratio']:.4f} | "
                    f"{found['again']:.4f} | {', '.join(f'{x:.1f}' for x in seconds)} s |"
                )
            print(
                f"{name}: {median(then / now for then, now in times):.1f} times as fast", flush=True
            )


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
