"""What decides whether a ring can serve a beam, and what the ring needs, in words."""

from typing import NamedTuple

import numpy as np

from ..base.units import show
from ..ring.resonances import WorkingPoint
from ..simulation.report import Rows
from . import harms
from .aim import Aim
from .harms import BLUR, CHROMATICITY, OTHER_PLANE, SECOND_ORDER, WINDING
from .numbers import Numbers

_SHIFTS = np.geomspace(2e-4, 6e-3, 16)
_TOLERATED = 0.12
"""A harm that adds about 0.015 to the ratio of a kicked beam."""
_MATTERS = 0.03
_SHARP = 0.15
"""A blur [rad] that a locked pulse hardly notices."""
_CAUSES = {
    CHROMATICITY: "the chromaticity",
    SECOND_ORDER: "the second-order chromaticity",
    OTHER_PLANE: "the cross-detuning",
    WINDING: "the delay, in which the spiral winds up",
    BLUR: "the chromaticity, which blurs the spiral",
    harms.SPACE_CHARGE: "space charge",
    harms.WAKE: "the wake",
    "length": "the limit on the length",
    "errors": "the stated errors of the tune",
    "kick": "the limit on the kick",
}


class Needs(NamedTuple):
    phrases: list[str]
    numbers: Numbers
    """Of a ring that meets them."""


def diagnosis_rows(numbers: Numbers, aim: Aim) -> Rows:
    own, named = aim.plane, numbers.named(aim.plane)
    bunch = f"Qs = {named['qs']:.3g}" if named["qs"] else "no RF"
    yield "Tunes", f"Qx = {named['qx']:.4f}, Qy = {named['qy']:.4f}, {bunch}"
    second = f"Q″{own} = {numbers.second_chromaticity:,.0f}"
    yield "Chromaticity", f"Q′x = {named['dqx']:.2f}, Q′y = {named['dqy']:.2f}, {second}"
    slopes = ", ".join(f"{key} = {_slope(named[key])}" for key in ("det_xx", "det_xy", "det_yy"))
    yield "dQ/dJ", f"{slopes}, per metre"
    shift = harms.tune_shift(numbers, aim)
    yield "Tune shift", f"{shift:.2g} at the beam's action, against these rms spreads"
    factors = harms.sensitivities(numbers, shift)
    for name, spread in harms.spreads(numbers, aim).items():
        text = f"{abs(spread):.2g}" if abs(spread) > 1e-9 else "none"
        if name == CHROMATICITY and text != "none":
            seen, is_slight = harms.seen_chromaticity(numbers, aim), abs(spread) < named["qs"]
            text += f", from the Q′ of {seen:.2f} that the drive sees"
            is_averaged = is_slight and factors[name] < factors[OTHER_PLANE]
            if is_averaged:
                text += "; synchrotron motion averages it"
        yield f"  {name}", text
    if aim.charge:
        names = "space charge", "  other plane", "wake"
        for name, own in zip(names, aim.charge.shifts, strict=True):
            if own:
                yield (
                    f"  {name}",
                    f"{own:+.2g} at most, or {abs(own / (shift or 1e-9)):.2g} times the tune shift",
                )
    if aim.is_spiral:
        yield "Spiral", f"the delay winds it by an rms of {harms.winding(aim, shift):.2g} rad"
        blur = harms.blur(numbers, aim, shift)
        yield "  blur", f"{blur:.2g} rad from the chromaticity" if blur > 1e-4 else "none"
    yield "Decided by", _decider(numbers, aim)


def needs(numbers: Numbers, aim: Aim) -> Needs:
    own, phrases, shift = aim.plane, [], float(harms.tune_shift(numbers, aim))
    seen = float(harms.seen_chromaticity(numbers, aim))
    ideal = numbers._replace(chromaticity=numbers.chromaticity - seen)
    if (better := _better_shift(ideal, aim)) != shift:
        sign = f", with a {'positive' if better > 0 else 'negative'} sign" * bool(aim.charge)
        size, shift = "more" if abs(better) > abs(shift) else "less", better
        ideal = ideal._replace(detuning=shift / aim.action)
        phrases.append(
            f"{size} detuning{sign}: |det_{own * 2}| near {_slope(abs(ideal.detuning))}, "
            f"for a tune shift of {abs(shift):.1e}"
        )
    found = harms.modelled(numbers, aim, shift)
    scales = {k: _TOLERATED / abs(x) for k, x in found.items() if _excess(x, aim) > _MATTERS / 2}
    if BLUR in scales:
        width = _SHARP * abs(numbers.chromaticity) / harms.blur(numbers, aim, shift)
        ideal = ideal._replace(chromaticity=0.0)
        phrases.append(f"Q′{own} within ±{width:.2g} and a low sideband, to keep the spiral sharp")
    elif scale := scales.get(CHROMATICITY):
        phrases.append(_chromatic_need(numbers, aim, ideal.chromaticity, abs(seen) * scale))
    else:
        ideal = ideal._replace(chromaticity=numbers.chromaticity)
    if scale := scales.get(SECOND_ORDER):
        ideal = ideal._replace(second_chromaticity=scale * numbers.second_chromaticity)
        phrases.append(f"|Q″{own}| below {_slope(abs(ideal.second_chromaticity))}")
    if scale := scales.get(OTHER_PLANE):
        ideal = ideal._replace(cross_detuning=scale * numbers.cross_detuning)
        phrases.append(f"|det_xy| below {_slope(abs(ideal.cross_detuning))}")
    if line := _resonance(ideal, aim):
        phrases.append(f"tunes further from the resonance {line}")
    return Needs(phrases, ideal)


def _decider(numbers: Numbers, aim: Aim) -> str:
    shift = float(harms.tune_shift(numbers, aim))
    found = harms.modelled(numbers, aim, shift)
    worst = max(found, key=lambda name: abs(found[name]))
    causes = [_CAUSES[worst]] if _excess(found[worst], aim) > _MATTERS else []
    if abs(_better_shift(numbers, aim)) > 3 * abs(shift):
        causes.append("a lack of detuning")
    causes += [f"the resonance {line}"] if (line := _resonance(numbers, aim)) else []
    causes[-2:] = [" and ".join(causes[-2:])]
    return ", ".join(causes) or "none of these: the tune shift prevails over every spread"


def _better_shift(numbers: Numbers, aim: Aim) -> float:
    """The present tune shift, unless another would do clearly better."""
    present = float(harms.tune_shift(numbers, aim))
    shifts = np.append(present, np.copysign(_SHIFTS, present))
    shifts = np.append(shifts, -shifts[1:]) if aim.charge else shifts
    costs = harms.estimate(numbers._replace(detuning=shifts / aim.action), aim)
    costs = costs + np.sum(np.square(harms.unmodelled(shifts)), axis=0)
    if costs[0] < costs.min() + _MATTERS:
        return present
    near = shifts[costs < costs.min() + _MATTERS / 6]
    return float(near[np.argmin(np.abs(near - present))])


def _chromatic_need(numbers: Numbers, aim: Aim, centre: float, width: float) -> str:
    text = f"Q′{aim.plane} within ±{width:.2g}"
    if abs(centre) > width / 4:
        text += f" of {centre:.2g}"
    if not numbers.slip_factor:
        return text
    sideband = round(numbers.chromaticity / numbers.slip_factor - numbers.tune % 1)
    frequency = abs(sideband + numbers.tune % 1) * aim.revolution_frequency
    return f"{text}, or sideband {sideband} at {show(frequency, 'Hz')}"


def _resonance(numbers: Numbers, aim: Aim) -> str:
    """The one that the tunes lie on, if any matters."""
    costs = harms.resonances(numbers, aim)
    m, n = max(costs, key=costs.__getitem__)
    point = WorkingPoint((numbers.tune, numbers.other_tune), aim.plane)
    name = point.name(m, n, round(float(numbers.tunes @ [m, n])))
    return name if costs[m, n] > _MATTERS / 2 else ""


def _excess(harm: float, aim: Aim) -> float:
    return float(np.hypot(aim.floor, harm) - aim.floor)


def _slope(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
