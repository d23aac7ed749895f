"""Small tools that several test files use."""

import functools
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt

import nlcool_xsuite as nc
from studies.rings import have_real_rings, thick_line

ROOT = Path(__file__).parents[1]
INPUTS = ROOT / "tests" / "inputs"
STORED = ROOT / "tests" / "stored"
_RING_KEYS = {"lattice", "line", "set", "particle", "p0c"}

needs_real_rings = pytest.mark.skipif(
    not have_real_rings(), reason="NLCOOL_LATTICES does not name the folder of real rings"
)


def by_id(particles, name):
    """One coordinate on the host, by rising particle_id."""
    host = particles.copy(_context=xo.context_default)
    used = np.flatnonzero(host.state > -999_999_999)
    return np.array(getattr(host, name))[used[np.argsort(host.particle_id[used])]]


def assert_same_particles(first, second, atol=0.0):
    for name in ("x", "px", "y", "py", "zeta", "delta", "s"):
        np.testing.assert_allclose(by_id(first, name), by_id(second, name), rtol=0, atol=atol)
    for name in ("state", "at_turn", "at_element"):
        np.testing.assert_array_equal(by_id(first, name), by_id(second, name))


def tracked(line, particles, num_turns, track=xt.Line.track, **options):
    copy = particles.copy()
    track(line, copy, num_turns=num_turns, **options)
    return copy


def ratios(simulation, schedules, num_particles=1024):
    beam = simulation.sample(num_particles)
    finals = simulation.final_actions(schedules, [beam] * len(schedules))
    return np.mean(finals, axis=1) / beam.actions.mean()


def loaded_line(study):
    """The study's thick line, as the caller's own. Each ring is loaded only once."""
    return pickle.loads(_pickled_thick(study.model_dump_json(include=_RING_KEYS)))


def thin_line(path, **knobs):
    """A thin line of the caller's own. Each file is sliced only once with each set of knobs."""
    return pickle.loads(_pickled_thin(path, **knobs))


def thin_fodo(**knobs):
    return thin_line("fodo", **knobs)


@functools.cache
def _pickled_thick(keys):
    return pickle.dumps(thick_line(nc.Study.of(json.loads(keys))))


@functools.cache
def _pickled_thin(path, **knobs):
    line = nc.load_line(path, knobs=knobs)
    nc.make_thin(line)
    return pickle.dumps(line)


def python(code, *arguments, cwd=None, **environment):
    """Run code in a new process, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
