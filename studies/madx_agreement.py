"""Random rings, thick, thin and fused, against MAD-X itself.

python -m studies.madx_agreement 2000
"""

import itertools
import re
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt
from cpymad.madx import Madx, TwissFailed

import nlcool_xsuite as nc

from .random_madx import CELL, Job, draw

TUNES, ORBIT, ORBIT_SHARE = 2e-4, 5e-6, 0.04
"""What counts as agreement. Of the survivors on a ray, one at the very edge may differ."""

_RAYS = np.outer(np.exp(2j * np.pi * (np.arange(6) + 0.3) / 6), np.linspace(1e-3, 0.03, 24))
_STOP_BAND = 0.02
"""Nearer to an integer or a half, any two codes differ by more than that."""
_NAMES = ("x", "px", "y", "py")
_UNFUSED = re.compile("lacks the (thick )?(NonLinear|Wire|BeamBeam|RFMulti|Crab|FirstOrder)")
"""With these `nc.track` is `Line.track`, and says so."""
_OWNS_UP = re.compile(
    "from MAD-X's|the tunes .* in Xsuite|(none|only) in Xsuite|Slicing could not|"
    "do not use, and we do|fused kernel"
)


class Reference(NamedTuple):
    """In the frame of the beam, which with bv = −1 runs against the sequence."""

    tunes: np.ndarray
    positions: np.ndarray
    orbit: np.ndarray
    start: np.ndarray
    probes: np.ndarray | None
    survivors: np.ndarray


def outcome(seed: int) -> tuple[str, str]:
    """ "agrees", "refused", "named" if a warning owns up to a difference, "differs" or "void".

    A ring is void if MAD-X itself finds it unstable, or at a stop band.
    """
    job = draw(seed)
    if not (theirs := reference(job)):
        return "void", ""
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        (path := Path(folder, "ring.madx")).write_text(job.given)
        try:
            with xo.settings.override(print_mode="suppress"):
                gaps = list(_gaps(nc.load_line(path, **job.overrides), theirs))
        except nc.NlcoolError as refusal:
            return "refused", str(refusal).removeprefix(str(path))
    owned = [str(each.message) for each in said if _OWNS_UP.search(str(each.message))]
    if gaps and owned:
        return "named", f"{owned[0].removeprefix(str(path))} [{'; '.join(gaps)}]"
    return ("differs", "; ".join(gaps)) if gaps else ("agrees", "")


def reference(job: Job) -> Reference | None:
    with TemporaryDirectory() as folder, Madx(stdout=False, stderr=DEVNULL, cwd=folder) as madx:
        try:
            madx.input(job.meant + "use, sequence=ring;" * ("use," not in job.meant) + "v = 0;")
            table = madx.twiss(rmatrix=True)
        except (TwissFailed, RuntimeError):
            return None
        rows = [number for number, name in enumerate(table.name) if re.match(r"m\d:", name)]
        positions = table.s[rows] if job.way > 0 else CELL * job.cells - table.s[rows]
        mirror = np.array([job.way, 1, 1, job.way])
        start = np.array([table[name][0] for name in _NAMES])
        tunes, orbit = [table.summary.q1, table.summary.q2], [job.way * table.x, table.y]
        if np.abs((2 * np.array(tunes) + 0.5) % 1 - 0.5).min() < 2 * _STOP_BAND:
            return None
        matrix = np.array([[table[f"re{i}{j}"][-1] for j in "1234"] for i in "1234"])
        probes, survivors = None, np.zeros(0)
        if "aperture" in job.meant:
            rays = np.outer(_RAYS.real, [1, 0, 0, 0]) + np.outer(_RAYS.imag, [0, 0, 1, 0])
            with suppress(RuntimeError):  # MAD-X cannot track some thick elements.
                survivors = _survivors(madx, start + rays)
                # With bv = −1 the beam comes from where MAD-X's particles go.
                probes = start + rays if job.way > 0 else mirror * (start + rays @ matrix.T)
        return Reference(
            np.array(tunes), positions, np.array(orbit)[:, rows], mirror * start, probes, survivors
        )


def _survivors(madx: Madx, starts: np.ndarray) -> np.ndarray:
    rows = "".join("start, x={}, px={}, y={}, py={};".format(*each) for each in starts)
    run = "run, turns=1, maxaper={1e3, 1, 1e3, 1, 1e9, 1};"
    madx.input(f"track, onepass, onetable, aperture; {rows} {run} endtrack;")
    table = madx.table.trackone
    return np.isin(1 + np.arange(len(starts)), table.number[table.turn == 1])


def _gaps(line: xt.Line, theirs: Reference) -> Iterator[str]:
    for form in ("thick", "thin"):
        twiss = line.twiss4d(chrom=False)
        places = np.maximum.accumulate(twiss.s)
        orbit = np.array([np.interp(theirs.positions, places, twiss[plane]) for plane in "xy"])
        yield from _compared(form, [twiss.qx, twiss.qy], orbit - theirs.orbit, theirs)
        yield from _survival(form, line, xt.Line.track, theirs)
        if form == "thick":
            nc.make_thin(line)
    for cavity in line.element_dict.values():
        if isinstance(cavity, xt.Cavity):
            cavity.voltage = 0
    with warnings.catch_warnings(record=True) as said:
        orbit, tunes = _by_fused_tracking(line, theirs.start)
        found = [*_compared("fused", tunes, (orbit - theirs.start)[::2], theirs)]
        found += _survival("fused", line, nc.track, theirs)
    fallen = [str(each.message) for each in said if not _UNFUSED.search(str(each.message))]
    yield from [f"fused: {fallen[0]}"] if fallen else found


def _compared(form: str, tunes: list[float], miss: np.ndarray, theirs: Reference) -> Iterator[str]:
    # Coupled modes may come in either order, and a matrix cannot tell Q from 1 − Q.
    ours, other = (np.sort(np.abs((np.array(q) + 0.5) % 1 - 0.5)) for q in (tunes, theirs.tunes))
    if not (gap := np.abs(ours - other).max()) <= TUNES:
        yield f"{form}: tunes off by {gap:.1e}"
    peak = np.abs([*theirs.orbit.ravel(), *theirs.start[::2]]).max()
    if not (gap := np.abs(miss).max()) <= ORBIT + ORBIT_SHARE * peak:
        yield f"{form}: orbit off by {gap:.1e} of {peak:.1e}"


def _survival(form: str, line: xt.Line, track: Callable, theirs: Reference) -> Iterator[str]:
    if theirs.probes is not None:
        differs = np.isfinite(_after_a_turn(line, theirs.probes, track)[:, 0]) != theirs.survivors
        if (most := differs.reshape(_RAYS.shape).sum(axis=1).max()) > 1:
            yield f"{form}: {most} survivors of a ray differ"


def _by_fused_tracking(line: xt.Line, orbit: np.ndarray) -> tuple[np.ndarray, list[float]]:
    for _ in range(3):
        ends = _after_a_turn(line, orbit + 1e-8 * np.eye(5, 4, -1), nc.track)
        matrix = np.nan_to_num(ends[1:] - ends[0]).T / 1e-8
        orbit = orbit + np.linalg.solve(np.eye(4) - matrix, np.nan_to_num(ends[0] - orbit))
    return orbit, sorted(np.angle(np.linalg.eigvals(matrix)) / (2 * np.pi))[2:]


def _after_a_turn(line: xt.Line, starts: np.ndarray, track: Callable) -> np.ndarray:
    own = line.particle_ref
    coordinates = dict(zip(_NAMES, starts.T, strict=True))
    particles = xt.Particles(mass0=own.mass0, q0=own.q0, p0c=own.p0c[0], **coordinates)
    track(line, particles)
    particles.sort(interleave_lost_particles=True)
    ends = np.transpose([getattr(particles, name) for name in _NAMES])
    return np.where(particles.state[:, None] > 0, ends, np.nan)


def outcomes(count: int, first: int = 0) -> Iterator[tuple[int, tuple[str, str]]]:
    """By seed, of so many rings that are not void."""
    drawn = ((seed, outcome(seed)) for seed in itertools.count(first))
    return itertools.islice((each for each in drawn if each[1][0] != "void"), count)


def main(found: Iterator[tuple[int, tuple[str, str]]]) -> None:
    kinds: Counter[str] = Counter()
    for seed, (kind, why) in found:
        kinds[kind] += 1
        if why:
            print(f"{seed} {kind}: {why}", flush=True)
    print(dict(kinds))


if __name__ == "__main__":
    main(outcomes(*map(int, sys.argv[1:])))
