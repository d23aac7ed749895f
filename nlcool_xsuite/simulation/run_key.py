"""What tells one run from another."""

import hashlib

import xtrack as xt

from ..backend import raw
from ..backend.digest import feed, feed_line
from ..drive.schedule import Schedule
from ..tracking.model import Setting
from .result import History


def run_key(setting: Setting, schedule: Schedule, particles: xt.Particles, history: History) -> str:
    """A digest of all that decides the course of a run."""
    digest, ring = hashlib.sha256(), setting.ring
    feed_line(digest, setting.line)
    drive = ring.drive(schedule).segments, ring.tune_curve, ring.plane, setting.sideband
    place = setting.site.index, setting.cut
    beam = raw.particle_arrays(particles), raw.particle_scalars(particles)
    feed(digest, [drive, place, beam, history.turns, history.particle_id])
    return digest.hexdigest()
