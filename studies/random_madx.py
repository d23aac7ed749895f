"""Small MAD-X jobs, drawn at random over what real ones have."""

from dataclasses import dataclass
from typing import Any

import numpy as np

CELL = 9.0
_SPECIES = {
    "proton": "particle=proton",
    "antiproton": "particle=antiproton",
    "Pb54+": "particle=ion, mass=193.70153, charge=54",
}
_SIZES = {"dx": 3e-4, "dy": 3e-4, "ds": 1e-3, "dphi": 2e-4, "dtheta": 2e-4, "dpsi": 5e-4}
_RARE = (
    "srotation, angle=0.01",
    "yrotation, angle=1e-4",
    "elseparator, l=0.2, ex=0.1",
    "crabcavity, volt=0.01, freq=10",
    "matrix, rm11=1, rm22=1, rm33=1, rm44=1, rm55=1, rm66=1, rm21=0.01",
    "hacdipole, volt=0.01, freq=0.2",
    "quadrupole, l=0, k1=0.1",
)


@dataclass(frozen=True)
class Job:
    given: str
    """What we are given, together with `overrides`."""
    overrides: dict[str, Any]
    meant: str
    """The same job, with those written into it."""
    way: int
    cells: int


class _Dice:
    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def chance(self, share: float) -> bool:
        return bool(self._random.random() < share)

    def between(self, low: float, high: float) -> float:
        return float(f"{self._random.uniform(low, high):.4g}")

    def pick(self, *choices: Any) -> Any:
        return choices[self._random.integers(len(choices))]

    def some(self, share: float, **sizes: float) -> str:
        """Each of these attributes with that chance, up to its size in either sign."""
        kept = [key for key in sizes if self.chance(share)]
        return "".join(f", {key}={self.between(-sizes[key], sizes[key])}" for key in kept)


def draw(seed: int) -> Job:
    dice = _Dice(seed)
    way, cells, is_sliced = dice.pick(1, 1, -1), dice.pick(3, 4), dice.chance(0.3)
    has_errors, has_apertures = dice.chance(0.6), dice.chance(0.5)
    is_used = is_sliced or has_errors or dice.chance(0.5)
    # MAD-X cannot track a thick sextupole, and so could not say who survives.
    extras = [_extra(dice, is_sliced or not has_apertures) for _ in range(4)]
    if has_apertures:
        extras[0] = dice.pick("marker", "collimator, l=0.2", extras[0]) + _aperture(dice)
    body = _ring(dice, way, cells, extras)
    ending = "use, sequence=ring;\n" * is_used
    if is_sliced:
        ending += f"select, flag=makethin, slice={dice.pick(4, 6)}; makethin, sequence=ring;\n"
        ending += "use, sequence=ring;\n"
    ending += "".join(_error(dice) for _ in range(dice.pick(1, 2, 4) * has_errors))

    def text(particle: str, rigidity: float, knobs: dict[str, float]) -> str:
        momentum = rigidity * (54 if particle == "Pb54+" else 1)
        beam = f"beam, {_SPECIES[particle]}, pc={momentum!r}, bv={way};\n"
        return beam + "".join(f"{key} = {x};\n" for key, x in knobs.items()) + body + ending

    particle, knobs = dice.pick(*_SPECIES), {"kf": dice.between(0.55, 0.7), "lq": 0.4, "v": 0.02}
    given, overrides, rigidity = text(particle, 1.0, knobs), {}, 1.0
    if dice.chance(0.25):
        particle = overrides["particle"] = dice.pick(*_SPECIES)
    if overrides or dice.chance(0.25):
        rigidity = dice.between(0.95, 1.05)
        overrides["p0c"] = rigidity * (54e9 if particle == "Pb54+" else 1e9)
    if dice.chance(0.3):
        key = dice.pick("kf", "lq")
        overrides["knobs"] = {key: round(knobs[key] * dice.between(0.9, 1.1), 5)}
    meant = text(particle, rigidity, knobs | overrides.get("knobs", {}))
    return Job(given, overrides, meant, way, cells)


def _ring(dice: _Dice, way: int, cells: int, extras: list[str]) -> str:
    angle, bend = f"{way} * pi / {cells} / 2", dice.pick("sbend", "sbend", "rbend")
    faces = f", e1={angle} / 2, e2={angle} / 2" * (bend == "sbend" and dice.chance(0.5))
    fringe = f", fint={dice.between(0.3, 0.6)}, hgap=0.03" * dice.chance(0.3)
    scale = dice.pick("1", "1", "3.3356 / abs(beam->brho)")
    rows = [
        f"b: {bend}, l=2, angle={angle}{faces}{fringe}{dice.some(0.2, k1=0.02, k2=0.05)};",
        f"qf: quadrupole, l:=lq, k1:={way} * kf * {scale};",
        f"qd: quadrupole, l=0.4, k1={-way * dice.between(0.5, 0.65)}{dice.some(0.1, tilt=3e-3)};",
        *(f"e{number}: {extra};" for number, extra in enumerate(extras)),
        f"ring: sequence, l={CELL * cells};",
    ]
    places = {"qf": 0.6, "b": 2.6, "qd": 4.8, "b ": 7.2}
    for cell in range(cells):
        placed = {
            s: f"{kind.strip()}{cell}_{n}: {kind}" for n, (kind, s) in enumerate(places.items())
        }
        # With bv = −1 MAD-X's track is another ring than its twiss, so it meets the aperture first.
        placed |= {0.15 if way < 0 else 1.1: f"e{cell}", 5.7: f"m{cell}: marker"}
        placed |= {8.6: "e3"} if (cell, cells) == (0, 3) else {}
        rows += [f"{placed[s]}, at={CELL * cell + s:g};" for s in sorted(placed)]
    return "\n".join([*rows, "endsequence;", ""])


def _extra(dice: _Dice, may_be_thick: bool) -> str:
    if dice.chance(0.04):
        return dice.pick(*_RARE)
    length, tilt = f", l={dice.pick(0, 0.2)}", dice.some(0.3, tilt=0.5)
    knl, ksl = (", ".join(str(dice.between(-x, x)) for x in (5e-3, 0.1, 1)) for _ in "ns")
    thick = [
        f"sextupole, l=0.2{dice.some(0.7, k2=1, k2s=0.5)}{tilt}",
        f"octupole, l=0.2{dice.some(0.7, k3=20, k3s=10)}{tilt}",
    ]
    return dice.pick(
        f"multipole, knl={{0, {knl}}}" + f", ksl={{0, {ksl}}}" * dice.chance(0.3) + tilt,
        f"quadrupole, l=0.2{dice.some(0.6, k1=0.05, k1s=0.02)}{tilt}",
        f"{dice.pick('hkicker', 'vkicker')}{length}{dice.some(0.9, kick=2e-4)}{tilt}",
        f"{dice.pick('kicker', 'tkicker')}{length}{dice.some(0.7, hkick=2e-4, vkick=2e-4)}{tilt}",
        f"solenoid, l=0.3, ks={dice.between(-0.1, 0.1)}",
        f"rfcavity{length}, volt:=v, lag={dice.pick(0, 0.5)}, harmon={dice.pick(1, 4)}",
        f"{dice.pick('monitor', 'instrument', 'placeholder')}{length}",
        *thick * may_be_thick,
    )


def _aperture(dice: _Dice) -> str:
    a, b = dice.between(0.008, 0.02), dice.between(0.008, 0.02)
    shape = dice.pick(
        f"circle, aperture={{{a}}}",
        f"ellipse, aperture={{{a}, {b}}}",
        f"rectangle, aperture={{{a}, {b}}}",
        f"rectellipse, aperture={{{a}, {b}, {1.2 * a}, {1.1 * b}}}",
        f"racetrack, aperture={{{a}, {b}, 0.004, 0.005}}",
    )
    offset = f", aper_offset={{{dice.between(-3e-3, 3e-3)}, {dice.between(-3e-3, 3e-3)}}}"
    return f", apertype={shape}" + offset * dice.chance(0.3)


def _error(dice: _Dice) -> str:
    where = dice.pick("^b0_1", "^b1_3", "^qf1", "^qd0", "^qd2", "^e0", "^e0", "^e1", "^e2")
    if dice.chance(0.65):
        error = f"ealign{dice.some(0.4, **_SIZES)}{dice.some(0.15, arex=2e-3, arey=2e-3)}"
    else:
        values = ", ".join(str(dice.between(-x, x)) for x in (3e-5, 1e-3, 0.01))
        error = f"efcomp, {dice.pick('dkn', 'dkn', 'dks')}={{{values}}}"
    return f'select, flag=error, clear; select, flag=error, pattern="{where}"; {error};\n'
