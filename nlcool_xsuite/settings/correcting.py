"""Newton's method on the real line, until it has the numbers that a draft promised."""

import math
from typing import NamedTuple

import numpy as np

from ..base.exceptions import CoolingError
from .aim import Settings
from .machine import Machine
from .numbers import Reading
from .selection import Draft, Selector

_ROUNDS = 4
_NEAR, _NEGLIGIBLE = 0.1, 0.001
"""A share of the tune shift, and a cost."""


class Realised(NamedTuple):
    settings: Settings
    draft: Draft
    """With the numbers that were measured."""
    reading: Reading


def realised(machine: Machine, selector: Selector, wanted: Draft) -> Realised:
    """If no round keeps to the tunes' largest move and the ratings, the ring stays as it is."""
    response, draft, found = selector.response, wanted, list[Realised]()
    for _ in range(_ROUNDS):
        settings = machine.settings(response, draft)
        values = np.array([settings.get(knob.name, knob.start) for knob in response.knobs])
        reading, numbers = machine.reading, machine.numbers
        try:
            if not np.array_equal(values, response.starts):
                reading, numbers = machine.read(settings)
        except CoolingError:  # The ring is unstable there.
            draft = draft._replace(values=(values + response.starts) / 2)
            continue
        local = selector.on(response.about(values, reading.lenses, numbers))
        here, draft = local.judged(values, wanted.used), local.corrected(values, wanted)
        if local.keeps_the_tunes(here) and not machine.overloads(response, reading):
            found.append(Realised(settings, here, reading))
            is_near = math.isclose(here.shift, draft.shift, rel_tol=_NEAR)
            if is_near and here.cost < draft.cost + _NEGLIGIBLE:
                break
    unchanged = selector.unchanged()
    spare = Realised(machine.settings(response, unchanged), unchanged, machine.reading)
    return min(found, key=lambda each: each.draft.cost, default=spare)
