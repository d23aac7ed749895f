"""Random rings with random wiring: MAD-X with the strength file, against the tracked ring.

python -m studies.handing_on 500 [the first seed]
"""

import itertools
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory

import numpy as np
import xobjects as xo
import xtrack as xt
from cpymad.madx import Madx, TwissFailed

import nlcool_xsuite as nc
from nlcool_xsuite.files.strengths import save_strengths
from nlcool_xsuite.ring import likeness
from nlcool_xsuite.study.lines import Lines

from .madx_agreement import TUNES, main, reference
from .random_madx import Job, draw

CHROMATICITY = 0.06

_MAGNETS = re.compile(r"k[tso]_[ab]|qf\d")
_OWNS_ALL = re.compile("do not use, and we do|none in Xsuite")


def outcome(seed: int) -> tuple[str, str]:
    """As in `madx_agreement`. A ring is also void if MAD-X finds it unstable at the settings."""
    job = draw(seed, is_wired=True)
    if not reference(job):
        return "void", ""
    options = dict(job.overrides)
    given = options.pop("knobs", {})
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        (path := Path(folder, "ring.madx")).write_text(job.given)
        lines = Lines(nc.Study(lattice=[str(path)], set=given, **options))
        try:
            with xo.settings.override(print_mode="suppress"):
                lines.thick({})  # A choice first tries the knobs near where they are.
                lines.thick({knob: value / 10 for knob, value in job.settings.items()})
                line = lines.tracked(job.settings, None).line
                handover = lines.handover(job.settings)
        except nc.NlcoolError as refusal:
            return "refused", str(refusal).removeprefix(str(path))
        if handover and handover.gap:
            return "refused", f"not verified, since {handover.gap}"
        save_strengths(Path(folder, "settings.str"), given, job.settings, handover)
        try:
            gaps = dict(_gaps(job, line, folder))
        except TwissFailed:
            return "void", ""
        except ValueError:  # xtrack finds no stable optics.
            gaps = {"stability": np.inf}
    owned = " ".join(str(each.message) for each in said)
    text = "; ".join(f"{what} off by {gap:.1e}" for what, gap in gaps.items())
    if not gaps:
        return "agrees", ""
    is_named = _OWNS_ALL.search(owned) or all(f"the {what} " in owned for what in gaps)
    return "named" if is_named else "differs", text


def _gaps(job: Job, line: xt.Line, folder: str) -> Iterator[tuple[str, float]]:
    with Madx(stdout=False, stderr=DEVNULL, cwd=folder) as madx:
        madx.input(job.own)
        madx.call("settings.str")
        madx.input("use, sequence=ring;" * ("use," not in job.own) + "v = 0;")
        table, speed = madx.twiss(), madx.sequence.ring.beam.beta
        theirs = {key: table.summary[key] for key in ("q1", "q2", "dq1", "dq2")}
        errors = [x.field_errors for x in madx.sequence.ring.expanded_elements]
        names = [name.split(":")[0] for name in table.name]
        strengths = np.transpose([table.k1l, table.k2l, table.k3l])
    with xo.settings.override(print_mode="suppress"), likeness.rf_off(line):
        twiss = line.twiss4d(strengths=True)
    ours = np.array([twiss.qx, twiss.qy])
    miss, modes = min(
        (np.abs((ours - [theirs[f"q{x}"] for x in modes] + 0.5) % 1 - 0.5).max(), modes)
        for modes in ("12", "21")
    )
    if not miss <= TUNES:
        yield "tunes", miss
    chromaticities = [speed * theirs[f"dq{x}"] for x in modes]
    if (
        not (miss := np.abs(np.subtract([twiss.dqx, twiss.dqy], chromaticities)).max())
        <= CHROMATICITY
    ):
        yield "chromaticities", miss
    for name, their, error in zip(names, strengths, errors, strict=True):
        # MAD-X's table has a field error only in a thin magnet, and the tunes show those.
        if _MAGNETS.match(name) and not error and name in line.element_names:
            own = [twiss[f"k{order}l", name] for order in (1, 2, 3)]
            if (miss := np.abs(np.abs(own) - np.abs(their)).max()) > 1e-8:
                yield f"strength of {name}", miss


def outcomes(count: int, first: int = 0) -> Iterator[tuple[int, tuple[str, str]]]:
    drawn = ((seed, outcome(seed)) for seed in itertools.count(first))
    return itertools.islice((each for each in drawn if each[1][0] != "void"), count)


if __name__ == "__main__":
    main(outcomes(*map(int, sys.argv[1:])))
