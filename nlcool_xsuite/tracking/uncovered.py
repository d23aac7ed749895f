"""What a verdict does not cover, whether or not it matters in this case."""

import numpy as np

from ..backend import lines
from ..base.arrays import Complexes
from ..base.units import show
from ..lattice.operations import APERTURES
from .model import Model, ModelInputs
from .neglected import Source
from .recording import History

_UNLESS_HELD = {"a damper": "Damper", "wakes": "Wake", "beam-beam": "BeamBeam"}
"""Each with a part of the name of the elements that would bring it in."""


def not_modelled(inputs: ModelInputs, source: Source, model: Model, history: History) -> list[str]:
    elements = lines.elements_of(inputs.line).values()
    kinds = {base.__name__ for each in set(map(type, elements)) for base in each.__mro__}
    found = [f"{model.leaves_out}, in the {model.name} model"] if model.leaves_out else []
    if not any(isinstance(each, APERTURES) or lines.is_collimator(each) for each in elements):
        found.append(
            f"apertures, since the lattice has none ({_excursion(inputs, history.points)})"
        )
    doubts = source.doubts(inputs, int(np.ptp(history.turns)), is_charged=True)
    charge = inputs.charge
    kinds |= {"Damper"} if charge and charge.damping_time else set()
    if charge and charge.wakes:
        kinds.add("Wake")
        found += dict.fromkeys(
            [*charge.wakes.left_out, "longitudinal wakes", "wakes of earlier turns"]
        )
    if charge and charge.perveance:
        found.append("image charges, and space charge along the bunch")
    elif not source.intensity:
        found.append("space charge, since no intensity was given")
    elif not any("space charge" in each for each in doubts):
        found.append("space charge, which is small at this intensity")
    found += doubts
    found += [what for what, kind in _UNLESS_HELD.items() if not any(kind in x for x in kinds)]
    return [*found, "other bunches"]


def _excursion(inputs: ModelInputs, points: Complexes) -> str:
    optics, plane = inputs.site.optics, inputs.ring.plane
    twiss, spread = optics.twiss, np.sqrt(np.nanmean(inputs.beam.pzeta**2))
    reach = np.sqrt(twiss[f"bet{plane}"]) * np.nanmax(np.abs(points), initial=0)
    reach += np.abs(twiss[plane]) + 3 * spread * np.abs(twiss[f"d{plane}"])
    place = f" at {twiss.name[reach.argmax()]}" if len(inputs.line.element_names) > 4 else ""
    return f"the largest excursion seen in {plane} is {show(reach.max(), 'm')}{place}"
