"""From a ring as it comes to a plan, with `--free auto`. Name cases, or run all.

Each choice is designed for again from its flags and from its strength file. No ring is kept on disk
from one design to the next, so their times compare.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nlcool_xsuite as nc
from nlcool_xsuite.backend.cache import cache_folder
from nlcool_xsuite.study.preparation import Workbench

from .experiments import BOOSTER
from .rings import LHC_BEAM, ring_study

_KICKED = {"action": None, "kick": "6sigma", "nemitt": "2um"}
_RF = {"vrf400": 6, "lagrf400.b1": 0.5}
CASES: dict[str, tuple[str, dict[str, float], dict[str, Any]]] = {
    # The ring, all the knobs that are set, and the rest of its study.
    "sps": ("sps", {}, _KICKED | {"momentum_spread": 1.5e-3, "max_turns": "1s"}),
    "psb": ("psb", {}, BOOSTER | {"max_turns": "0.2s"}),
    "fodo": ("fodo", {"kqd": -0.51132496}, {"kick": "10sigma", "nemitt": "0.2um"}),
    "lhc": ("lhc", _RF, LHC_BEAM | {"max_turns": 40_000, "max_kick": "2urad"}),
    "pimms": ("pimms", {}, _KICKED | {"nemitt": "0.3um", "momentum_spread": 2e-4}),
    "elena": (
        "elena",
        {"beam_p_gev_c": 0.1},
        _KICKED | {"nemitt": "0.1um", "momentum_spread": 1e-4},
    ),
    "ps": ("ps", {}, _KICKED | {"momentum_spread": 5e-4}),
    "leir": ("leir", {"brho": 1.138}, _KICKED | {"nemitt": "0.1um", "momentum_spread": 2e-4}),
}


def study_of(name: str) -> nc.Study:
    ring, knobs, changes = CASES[name]
    values: dict[str, Any] = ring_study(ring, **changes).given() | {"set": knobs}
    if name == "sps":
        values["lattice"].append(str(Path(values["lattice"][0]).with_name("rf.madx")))
    return nc.Study.of(values)


def forget_rings() -> None:
    for path in (cache_folder() / "rings").glob("*.pickle"):
        path.unlink(missing_ok=True)


def design(title: str, study: nc.Study) -> nc.Result:
    forget_rings()
    started = time.perf_counter()
    result = nc.run_study(study, design=True)
    print(
        f"| {title} | {result.cooling_ratio:.4f} ± {result.standard_error:.4f} | "
        f"{result.liouville_floor:.3f} | {result.schedule.num_turns:,} | {result.verdict} | "
        f"{len(result.points_before):,} | {len(result.details['attempts'])} | "
        f"{time.perf_counter() - started:.0f} s | {result.details['settings'] or ''}",
        flush=True,
    )
    return result


def three_ways(name: str) -> None:
    study = study_of(name)
    with tempfile.TemporaryDirectory() as folder:
        found = design(f"{name}, auto", study.updated({"free": "auto", "out": f"{folder}/auto"}))
        if chosen := {key[4:]: value for key, value in found.details["settings"].items()}:
            design(f"{name}, flags", study.updated({"set": chosen, "out": f"{folder}/flags"}))
            files = [*study.lattice, f"{folder}/auto/settings.str"]
            design(f"{name}, file", study.updated({"lattice": files, "set": {}, "thin": True}))


def second_command() -> None:
    """From the study to the measured ring, for the plain files and with a macro after them."""
    forget_rings()
    study = ring_study("lhc", **LHC_BEAM)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.madx").write_text("m(NN): macro = { spareNN = 1; }; exec, m(1);")
        job = study.updated({"lattice": [*study.lattice, f"{folder}/job.madx"]})
        for name, each in (("the LHC", study), ("with a macro", job)):
            for title in ("first", "second", "third"):
                started = time.perf_counter()
                Workbench(each).simulation()
                print(f"{name}, {title} command: {time.perf_counter() - started:.1f} s", flush=True)


if __name__ == "__main__":
    print(f"Rings are kept in {os.fspath(cache_folder())}, and are deleted there.")
    print("| case | ratio | floor | turns | verdict | particles | attempts | time | settings")
    for case in sys.argv[1:] or [*CASES, "again"]:
        second_command() if case == "again" else three_ways(case)
