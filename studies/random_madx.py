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
_TRIMS = {
    "kt": ("quadrupole", "k1", 0.1),
    "ks": ("sextupole", "k2", 1),
    "ko": ("octupole", "k3", 50),
}
_IDLE = (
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
    own: str
    """The job with that beam, and with its own knobs."""
    settings: dict[str, float]
    """Where a design might turn the knobs of its wiring."""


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


def draw(seed: int, is_wired: bool = False) -> Job:
    dice = _Dice(seed)
    way, cells, is_sliced = dice.pick(1, 1, -1), dice.pick(3, 4), dice.chance(0.3)
    has_errors, has_apertures = dice.chance(0.6), dice.chance(0.5)
    is_used = is_sliced or has_errors or dice.chance(0.5)
    # MAD-X cannot track a thick sextupole, and so could not say who survives.
    extras = [_extra(dice, is_sliced or not has_apertures) for _ in range(4)]
    if has_apertures:
        extras[0] = dice.pick("marker", "collimator, l=0.2", extras[0]) + _aperture(dice)
    body = _ring(dice, way, cells, extras)
    wiring, settings = _wired(_Dice(seed + 2**32)) if is_wired else ("", {})
    is_used |= "use," in wiring
    ending = wiring + "use, sequence=ring;\n" * is_used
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
    return Job(given, overrides, meant, way, cells, text(particle, rigidity, knobs), settings)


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
    if dice.chance(0.15):
        return _rare(dice, may_be_thick)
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


def _rare(dice: _Dice, may_be_thick: bool) -> str:
    size = dice.between(-1, 1)
    return dice.pick(
        f"srotation, angle={0.01 * size}",
        f"{dice.pick('x', 'y')}rotation, angle={1e-4 * size}",
        f"matrix, rm21={0.01 * size}, rm43={-0.01 * size}",
        f"beambeam, sigx=3e-3, sigy=2e-3, npart=2e9, charge={size / 10}{dice.some(0.5, xma=5e-3)}",
        f"nllens, knll={1e-6 * size}, cnll=0.05",
        f"wire, current={{{20 * size}}}, l_phy=1, l_int=2, xma=0.06, yma={0.01 * size}",
        f"rfmultipole, freq=10, knl={{0, {0.01 * size}}}, pnl={{0, 0.1}}",
        f"quadrupole, l=0.2, k1=0.05, ktap={0.1 * size}",
        *_IDLE,
        *[f"elseparator, l=0.2, e{dice.pick(*'xy')}={0.1 * size}"] * may_be_thick,
        *["crabcavity, volt=0.001, freq=10"] * may_be_thick,
    )


def _wiring(dice: _Dice, knob: str, kind: str, key: str, unit: float) -> str:
    """Two magnets, each of which gets its strength from the knob in a way of its own."""
    rows = [f"{dice.pick('', '', '', 'const ')}{knob} = {dice.pick(0, 0.2 * unit)};"]
    rows.append(f"{knob}_model: {kind}, l=0.1, {key}:={knob};")
    for name in (f"{knob}_a", f"{knob}_b"):
        new, sign = f"{name}: {kind}, l=0.1, {key}", dice.pick(":=", ":=", "=")
        rows.append(
            dice.pick(
                f"{new}{sign}{knob};",
                f"{name}.k {sign} {knob} / 2; {new}:={name}.k;",
                f"{name}.j {sign} -{knob}; {name}.k := {name}.j / 3; {new}:={name}.k;",
                f"const {name}.k = {knob} / 2; {new}:={name}.k;",
                f"{new}{sign}{knob}_model->{key};",
                f"{name}.m(NN): macro = {{ {name}NN {sign} {knob} / NN; {new}:={name}NN; }};"
                f"exec, {name}.m(2);",
                f"{new}:={knob}; if ({knob} > {0.6 * unit}) {{ {name}, {key}:={knob} / 2; }}",
            )
        )
    return "\n".join(rows) + "\n"


def _wired(dice: _Dice) -> tuple[str, dict[str, float]]:
    """Trim magnets in the ring, and new values for some of their knobs."""
    text = "use, sequence=ring; twiss; goal = table(summ, q1);\n" * (is_matched := dice.chance(0.3))
    text += "".join(_wiring(dice, knob, *rest) for knob, rest in _TRIMS.items())
    names = (f"{knob}_{end}" for knob in _TRIMS for end in "ab")
    places = (CELL * cell + s for cell in range(3) for s in (3.9, 5.4))
    rows = (f"install, element={name}, at={s};" for name, s in zip(names, places, strict=True))
    text += f"seqedit, sequence=ring; {' '.join(rows)} endedit;\n"
    if is_matched:
        text += "use, sequence=ring; match, sequence=ring; vary, name=kf, step=1e-5;"
        text += "global, q1=goal; lmdif, calls=50, tolerance=1e-16; endmatch;\n"
    turned = [knob for knob in _TRIMS if dice.chance(0.6)] or ["kt"]
    return text, {knob: dice.between(-1, 1) * _TRIMS[knob][2] for knob in turned}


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
