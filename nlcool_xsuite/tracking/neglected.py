"""Physics that the line or its measurement leaves out, each with a number to judge it by."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ..backend import lines, raw
from ..backend.copies import copy_line
from ..base.checks import positive
from ..beams.kinds import Beam
from ..collective.charge import Charge, Forces, Sizes, classical_radius
from ..ring.coordinates import linear_action, surviving_mean
from ..ring.guards import open_arc
from ..ring.measurement_copy import dynamics, measurement_copy
from ..ring.thin import SLICING_FAULTS
from .charge import carried, collective_elements
from .model import ModelInputs

_NOTICEABLE = 0.1
_NOTICEABLE_AT_A_KICK = 0.03
"""So large a share of the tune shift raises the ratio by about 0.01 after a kick of 10 σ."""
_FROZEN = ("SpaceCharge", "BeamBeam", "ElectronCloud")


class Neglected(NamedTuple):
    text: str
    matters: bool
    doubts: str = ""
    """If it decides the answer and no tracking here has it: its name."""


class Source(NamedTuple):
    """What a simulation's line was made from, and what of that it lacks."""

    line: xt.Line
    """Before any slicing."""
    intensity: float | None = None
    curvatures: Sequence[tuple[str, float]] = ()
    """Of measured detunings, as `_second_order` takes them."""
    notes: Sequence[str] = ()
    """What was done to the inputs, or could be."""

    unkicked: tuple[float, float] | None = None
    """The emittances [m] of a kicked beam before its kick, in the driven plane and the other."""
    collective: Sequence[str] = ()
    """The line's elements that feel the bunch's charge."""
    gap: str = ""
    """How the ring that a plan's settings give their user differs from this one, if it does."""
    open_questions: Sequence[str] = ()
    """What the measurement that this ring rests on has left open."""

    @staticmethod
    def of(line: xt.Line, beam: Beam | xt.Particles, intensity: float | None) -> "Source":
        collective = collective_elements(line)
        intensity = intensity and positive("intensity", intensity)
        if isinstance(beam, Beam):
            unkicked = (beam.emittance, beam.emittance_other) if beam.kind == "kicked" else None
            return Source(line, intensity, unkicked=unkicked, collective=collective)
        return Source(
            line, intensity or (carried(beam) if collective else None), collective=collective
        )

    def weighing(self, particles: xt.Particles, charge: float | None) -> float:
        """The factor on their weights that gives them the whole bunch's charge, where that acts."""
        total = charge or self.intensity
        return total / raw.living(particles, "weight").sum() if total and self.collective else 1.0

    def doubts(self, inputs: ModelInputs, num_turns: int, is_charged: bool) -> list[str]:
        return [x.doubts for x in self.neglected(inputs, num_turns, is_charged) if x.doubts]

    def neglected(
        self, inputs: ModelInputs, num_turns: int, is_charged: bool = False
    ) -> list[Neglected]:
        found = [_second_order(inputs, *each) for each in self.curvatures]
        found += [
            Neglected(f"Slicing could not keep {each}.", True, "what slicing changed in the ring")
            for each in inputs.line.metadata.get(SLICING_FAULTS, [])
        ]
        found += [*_radiation(inputs, self.line, num_turns), *_collective(inputs, self.line)]
        found += [Neglected(f"This ring lacks {x}.", True, x) for x in self.open_questions]
        if self.collective and not (is_charged or self.intensity):
            text = (
                f"The collective element {self.collective[0]!r} sees one real particle for each "
                "that is tracked. Give the intensity, or particles whose weights add up to it."
            )
            found.append(Neglected(text, True, "the bunch's charge"))
        if arc := open_arc(self.line):
            found.append(Neglected(arc, matters=True))
        if self.gap:
            text = f"The settings do not give the ring that was tracked, since {self.gap}. "
            text += "Write their values into the lattice's own files, and design for those."
            found.append(
                Neglected(text, True, f"the ring that its settings give, where {self.gap}")
            )
        if inputs.charge and inputs.charge.perveance:
            found += _unresolved(inputs, inputs.charge)
        elif self.intensity:
            found.append(_space_charge(inputs, self.intensity, self.unkicked))
        return found


def _second_order(inputs: ModelInputs, name: str, relative: float) -> Neglected:
    """Of a measured detuning, whose share of the tune shift is `relative` times the action."""
    ring, beam = inputs.ring, inputs.beam
    is_own = name == f"det_{ring.plane * 2}"
    action = ring.action if is_own else surviving_mean(linear_action(beam.other), beam.weight)
    text = (
        f"The second order of the measured {name} is left out. At the beam's action of "
        f"{action:.3g} m it changes that term's tune shift by {relative * action:+.0%}."
    )
    if not is_own or abs(relative * action) < _NOTICEABLE:
        return Neglected(text, matters=False)
    remedy = " Take a lattice that has it, or a smaller kick."
    return Neglected(text + remedy, matters=True, doubts="the detuning's second order")


def _radiation(inputs: ModelInputs, line: xt.Line, num_turns: int) -> Iterator[Neglected]:
    particle, plane = line.particle_ref, inputs.ring.plane
    # Even with bends of 0.1 m radius all round, most beams would take for ever to damp.
    loss_per_i2 = 2 / 3 * classical_radius(particle) * float(particle.gamma0[0]) ** 3
    if loss_per_i2 * 20 * np.pi * num_turns < _NOTICEABLE:
        return
    rate, settled = _damping(line, plane)
    if not rate:
        return
    turns = inputs.ring.revolution_frequency / abs(rate)
    if num_turns < _NOTICEABLE * turns:
        return
    text = f"Radiation {'damps' if rate > 0 else 'excites'} {plane} in {turns:,.0f} turns"
    if settled > 0:
        doubling = turns * inputs.ring.action / (2 * settled)
        text += f", and its quanta add the beam's action in {doubling:,.0f}"
    is_tracked = bool(lines.radiation_model(line))
    scope = "only tracking has it, and no design" if is_tracked else "this line leaves it out"
    text += (
        f"; the schedule lasts {num_turns:,}, and {scope}. Take far fewer turns, or let it damp."
    )
    yield Neglected(text, matters=True, doubts="" if is_tracked else "radiation")


def _damping(line: xt.Line, plane: str) -> tuple[float, float]:
    """The rate [1/s] at which the amplitude damps, and the emittance [m] at which it settles."""
    # A ring with no bends divides zero by zero in there.
    with xo.settings.override(print_mode="suppress"), np.errstate(all="ignore"):
        twin = measurement_copy(line, static=True)
        twiss = twin.twiss4d(radiation_integrals=True, chrom=False)
        rate = twiss[f"rad_int_damping_constant_{plane}_s"]
        # The integrals miss the bends' edges. The map with radiation has them, but needs RF.
        with suppress(Exception):
            twin = copy_line(line)
            twin.configure_radiation(model="mean")
            rates = twin.twiss(radiation_analysis=True, chrom=False).damping_constants_s
            if np.isfinite(rates).all():
                rate = rates["xy".index(plane)]
    return float(np.nan_to_num(rate)), float(twiss[f"rad_int_eq_gemitt_{plane}"])


def _collective(inputs: ModelInputs, line: xt.Line) -> Iterator[Neglected]:
    if left_out := dynamics(inputs.line):
        text = f"Tracking has {' and '.join(left_out)}. The measured tune and Ω₂, and so "
        yield Neglected(text + "the drive, are for the ring as it stands without that.", True)
    frozen = [
        name
        for name, element in lines.elements_of(line).items()
        if type(element).__name__.startswith(_FROZEN) and not lines.is_collective(element)
    ]
    if frozen:
        text = f"{len(frozen)} collective elements, such as {frozen[0]!r}, are frozen: their force "
        yield Neglected(text + "stays as it is while the beam changes its size.", True)


def _unresolved(inputs: ModelInputs, charge: Charge) -> Iterator[Neglected]:
    found = charge.resonances(inputs.ring.tune_shift)
    if names := [inputs.site.point.name(*each) for each in found]:
        what = f"the resonance {' and '.join(names)} that space charge drives"
        text = f"The bunch's tunes meet {what}, and tracking has only the mean force. "
        yield Neglected(text + "Move the tunes, or take a lower intensity.", True, what)


def _space_charge(
    inputs: ModelInputs, intensity: float, unkicked: tuple[float, float] | None
) -> Neglected:
    """The linear shift at the centre of a Gaussian with the beam's rms sizes, in free space.

    A kicked beam is taken as it was at the kick, since the charge decides how it decoheres.
    """
    ring, optics, sizes = inputs.ring, inputs.site.optics, Sizes.of(inputs.beam, unkicked)
    if optics.bunched and not sizes.spread > 1e-9:
        text = "With no momentum spread this bunch has no length, so its space charge is unknown. "
        doubt = "space charge, which cannot be judged without the momentum_spread"
        return Neglected(text + "Give the momentum_spread.", True, doubt)
    shift = -Charge.of(Forces(intensity), optics, sizes).shifts[0]
    beam_name = "bunch" if optics.bunched else "coasting beam"
    beam_name += " before its kick" if unkicked else ""
    share = shift / abs(ring.tune_shift)
    text = (
        f"Space charge would shift the tune by {-shift:.2g} in this {beam_name}, "
        f"{share:.2g} times the beam's own tune shift, and is left out."
    )
    if share < (_NOTICEABLE_AT_A_KICK if unkicked else _NOTICEABLE):
        return Neglected(text, matters=False)
    remedy = " Take a lower intensity, or more detuning."
    return Neglected(text + remedy, matters=True, doubts="space charge")
