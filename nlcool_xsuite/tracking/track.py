"""`track`: what `Line.track` does, by the fastest path."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import thread_count
from ..base import checks, limits
from ..base.exceptions import InputError
from ..base.progress import progress_bar
from ..elements import CoolingDipole
from ..lattice.maps import Maps, Voyage
from ..lattice.operations import Unmapped
from ..ring.guards import check_clock, no_length
from .tracker import FusedTracker, fallback_warning

_trackers: WeakKeyDictionary[Any, tuple[bytes, FusedTracker]] = WeakKeyDictionary()
"""By the line's own tracker, which xtrack discards when elements come or go."""
_begun: WeakKeyDictionary[xt.Particles, set[tuple[int, int]]] = WeakKeyDictionary()
"""The schedules, as their first and last turns, that each beam has been seen to start."""


def track(
    line: xt.Line,
    particles: xt.Particles,
    num_turns: int = 1,
    *,
    threads: int | None = None,
    with_progress: bool = False,
    maps: bool = False,
) -> None:
    """Track particles in place, with the result of `line.track` but by the fastest path.

    A thin lattice runs in our fused kernel, once that has been seen to agree with `Line.track` on
    this line. Anything else goes through `Line.track`, on all cores if that is safe, and a warning
    says why.

    Args:
        line: Any line, with or without a cooling dipole.
        particles: They are changed in place.
        num_turns: How far to track [turns]. By default 1.
        threads: How many to use on a serial CPU context. By default one for each core. The result
            does not depend on it.
        with_progress: Whether to show a progress bar, in a terminal or a notebook. By default
            False.
        maps: Whether symplectic maps may stand for the lattice's long spans. They are fitted to
            this beam and checked against the elements, which take over with a warning if they
            fail or save nothing. The statistics then agree with `line.track`, but single orbits
            part in time. By default False.
    """
    if not (isinstance(line, xt.Line) and isinstance(particles, xt.Particles)):
        raise InputError("track takes an xt.Line and then xt.Particles")
    num_turns = checks.count("num_turns", num_turns, limits.MAX_TURNS, minimum=0)
    threads, tracker = thread_count(threads), _tracker_of(line)
    _check_timing(line, particles)
    chunk = max(1, num_turns // 100 if with_progress else num_turns)

    def advance(fitted: Maps | None) -> None:
        lack = None
        for done in range(0, num_turns, chunk):
            turns = min(chunk, num_turns - done)
            lack = tracker.track(line, particles, turns, threads, fitted)
            report("Tracking", done + turns, num_turns, "")
        if lack:
            warnings.warn(fallback_warning(line, lack), stacklevel=3)

    with progress_bar(with_progress) as report:
        if maps and num_turns:
            arrays, scalars = raw.particle_arrays(particles), raw.particle_scalars(particles)
            try:
                voyage = Voyage(raw.on_host(particles), num_turns, care=0.5)
                advance(fitted := tracker.maps(line, voyage, threads))
                if doubt := fitted.checked(particles):
                    raise Unmapped(doubt)
                return
            except Unmapped as cause:
                warnings.warn(f"No maps were used, since {cause}", stacklevel=2)
                raw.write(particles, arrays)
                raw.write_scalars(particles, scalars)
                raw.recount(particles)
        advance(None)


def _tracker_of(line: xt.Line) -> FusedTracker:
    fingerprint = lines.fingerprint(line)
    if _trackers.get(line.tracker, (None,))[0] != fingerprint:
        _trackers[line.tracker] = fingerprint, FusedTracker()
    return _trackers[line.tracker][1]


def _check_timing(line: xt.Line, particles: xt.Particles) -> None:
    turns = raw.living(particles, "at_turn")
    for name, dipole in lines.elements_of(line).items():
        if not (isinstance(dipole, CoolingDipole) and dipole.enabled and len(turns)):
            continue
        check_clock(line)
        if (
            dipole.circumference == 1
            and raw.living(particles, "zeta").any()
            and not line.get_length()
        ):
            raise no_length()
        first, turn = int(dipole.start_turn), int(turns.min())
        span = (first, first + dipole.schedule.num_turns)
        begun = _begun.setdefault(particles, set())
        if turn > max(first, 0) and span not in begun:
            missed = f"ended on turn {span[1]:,}" if turn >= span[1] else f"began on turn {first:,}"
            warnings.warn(
                f"the schedule of {name!r} {missed}, before the beam's turn {turn:,}. Unless the "
                f"beam has been through that already, install it with start_turn={turn}, or set "
                "particles.at_turn = 0",
                stacklevel=3,
            )
        begun.add(span)
