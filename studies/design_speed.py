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
from typing import Any

import nlcool_xsuite as nc

from .rings import ring_study

RELEASE = "1c19488"
CASES: dict[str, dict[str, Any]] = {
    "P": {"kick": "10sigma"},
    "fodo": {"kick": "10sigma", "emittance": 2e-7, "emittance_other": 2e-7},
}
_PARTICLES = 4096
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


def main() -> None:
    print(f"| ring | code | turns | ratio | on {_PARTICLES:,} particles | time |")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "nlcool_xsuite", "lattices"])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for name in CASES:
            times = []
            for code, folder in ((RELEASE, old), ("now", Path.cwd())):
                command = [sys.executable, "-m", "studies.design_speed", name]
                paths = {"PYTHONPATH": str(Path.cwd())}
                found = json.loads(
                    subprocess.check_output(command, cwd=folder, env=os.environ | paths)
                )
                times.append(found["seconds"])
                print(
                    f"| {name} | {code} | {found['turns']:,} | {found['ratio']:.4f} | "
                    f"{found['again']:.4f} | {found['seconds']:.1f} s |",
                    flush=True,
                )
            print(f"{name}: {times[0] / times[1]:.1f} times as fast")


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
