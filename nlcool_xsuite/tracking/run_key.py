"""What tells one run from another."""

import hashlib

import xtrack as xt

from ..backend import raw
from ..backend.digest import feed, feed_line
from ..drive.schedule import Schedule
from .errors import Errors
from .model import ModelInputs
from .recording import History


def run_key(
    inputs: ModelInputs,
    schedule: Schedule,
    errors: Errors,
    particles: xt.Particles,
    history: History,
    has_maps: bool,
) -> str:
    """A digest of all that decides the course of a run."""
    digest, ring = hashlib.sha256(), inputs.ring
    feed_line(digest, inputs.line)
    drive = ring.drive(schedule).segments, ring.tune_curve, ring.plane, inputs.sideband
    place = inputs.site.index, inputs.cut, *([repr(errors)] if errors else []), *["maps"] * has_maps
    place += (repr(inputs.charge.shifts), inputs.charge.damping_time) if inputs.charge else ()
    place += (ring.phase,) if ring.phase else ()
    beam = raw.particle_arrays(particles), raw.particle_scalars(particles)
    feed(digest, [drive, place, beam, history.turns, history.particle_id])
    return digest.hexdigest()
