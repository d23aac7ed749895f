"""Tracking a line with the result of `Line.track`, by the fastest path that gives it."""

import numpy as np
import xtrack as xt

from ..backend import lines, raw
from ..backend.contexts import in_threads
from ..backend.copies import copy_line
from ..base.exceptions import BackendError, NlcoolError, one_line
from ..lattice import kernel
from ..lattice.checking import Fusion
from ..lattice.maps import Maps, Voyage
from ..lattice.operations import Unfused, Unmapped
from ..lattice.table import FusedLattice
from ..ring.slices import gains_from_slicing, has_thick_magnets
from .planar import track_planar

_WORTH_THREADS = 2_000_000
"""Passes of a particle through an element that repay splitting the beam."""


class FusedTracker:
    """For one line, which does not change. If it `is_private`, probes may pass through it."""

    def __init__(self, is_private: bool = False) -> None:
        self._is_private = is_private
        self._fusion: Fusion | Unfused | None = None

    def lack(self, line: xt.Line, particles: xt.Particles) -> str | None:
        """What the fused lattice lacks for this line and beam."""
        table = self.table(line, particles)
        return str(table) if isinstance(table, Unfused) else None

    def maps(self, line: xt.Line, voyage: Voyage, threads: int) -> Maps:
        """`Unmapped` says why there are none."""
        if not len(raw.living(voyage.start, "state")):
            raise Unmapped("no particle is alive")
        if isinstance(table := self.table(line, voyage.start), Unfused):
            raise Unmapped(f"they need the fused kernel, which lacks {table}")
        return Maps(table, voyage, threads)

    def track(
        self,
        line: xt.Line,
        particles: xt.Particles,
        num_turns: int,
        threads: int,
        maps: Maps | None = None,
    ) -> str | None:
        """Move the particles in place. If that took `Line.track`, returns the `lack`."""
        turns = raw.living(particles, "at_turn")
        if maps:
            maps.track(particles, num_turns)
        elif len(turns) and not track_planar(line, particles, num_turns, threads):
            if isinstance(table := self.table(line, particles), Unfused):
                _track_elements(line, particles, num_turns, threads)
                return str(table)
            kernel.track(table, particles, num_turns, threads)
        lines.advance_clock(line, particles, turns.min() if len(turns) else 0, num_turns)
        return None

    def table(self, line: xt.Line, particles: xt.Particles) -> FusedLattice | Unfused:
        if line.enable_time_dependent_vars:
            return Unfused("time-dependent knobs")
        if line.skip_end_turn_actions or not line.reset_s_at_end_turn:
            return Unfused("the line's way of ending a turn")
        if found := kernel.obstacle(particles):
            return Unfused(found)
        fusion = self._fusion = self._fusion or self._fuse(line)
        return fusion if isinstance(fusion, Unfused) else fusion.table_for(particles)

    def _fuse(self, line: xt.Line) -> Fusion | Unfused:
        for name, element in lines.elements_of(line).items():
            if lines.is_collective(element):
                return Unfused(f"the collective {type(element).__name__} ({name!r})")
        is_usable = self._is_private and lines.is_serial(lines.context_of(line))
        return Fusion(line if is_usable else copy_line(line))


def fallback_warning(line: xt.Line, lack: str) -> str:
    cost = "hundreds of" if has_thick_magnets(line) else "some 25"
    remedy = "; make_thin, or --thin, would mend that" if gains_from_slicing(line) else ""
    return (
        f"Line.track was used, since the fused kernel lacks {lack}. It takes {cost} times as "
        f"long{remedy}"
    )


def _track_elements(line: xt.Line, particles: xt.Particles, num_turns: int, threads: int) -> None:
    context = lines.context_of(line)
    try:
        lines.ensure_kernel(line)
    except NlcoolError:
        raise
    except Exception as error:  # Each driver has exception types of its own.
        raise BackendError(
            f"Xsuite cannot build this line's elements for {type(context).__name__} "
            f"({one_line(error)[:80]}); use the cpu context, or thin slices"
        ) from error
    living = np.flatnonzero(raw.read(particles, "state") > 0)
    work = len(living) * num_turns * len(line.element_names)
    is_plain = particles.start_tracking_at_element < 0 and not (
        line.skip_end_turn_actions or lines.track_flags(line)
    )
    splits = is_plain and lines.is_serial(context) and lines.is_independent(line)
    if not splits or work < _WORTH_THREADS or min(threads, len(living)) == 1:
        line.track(particles, num_turns=num_turns)
        return
    shares = np.array_split(living, min(threads, len(living)))
    beams = [raw.subset(particles, share) for share in shares]
    in_threads(lambda beam: line.track(beam, num_turns=num_turns), beams)
    moved = [raw.particle_arrays(beam) for beam in beams]
    raw.update(particles, living, {n: np.concatenate([m[n] for m in moved]) for n in moved[0]})
    raw.write_scalars(particles, raw.particle_scalars(beams[0]))
