"""Shots in stock xtrack, as a pickup and a wire scanner would record them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from nlcool_xsuite.base.arrays import Floats

from .stock import stock_ring


class Truth(NamedTuple):
    """How the ring and the beam of the night differ from the model. All but two are factors."""

    tune: float = 0.0
    detuning: float = 1.0
    gain: float = 1.0
    emittance: float = 1.0
    kick: float = 1.0
    phase: float = 0.0

    @staticmethod
    def drawn(seed: int) -> "Truth":
        """Evenly within errors that a control room would call small."""
        sizes = np.random.default_rng(seed).uniform(-1, 1, 5) * [5e-4, 0.25, 0.15, 0.3, 0.08]
        return Truth(sizes[0], *(1 + sizes[1:]))

    def simple_ring(self, knobs: Mapping[str, float], p0c: float) -> xt.Line:
        detunings = {name: x * self.detuning for name, x in knobs.items() if name.startswith("det")}
        return stock_ring({**knobs, **detunings, "qx": knobs["qx"] + self.tune}, p0c)


class Shot(NamedTuple):
    centroids: Floats
    """x [m] at the dipole on every turn, before the dipole's own kick."""
    before: xt.Particles
    """As the pulse starts."""
    after: xt.Particles

    def save(self, path: Path, noise: float = 1e-4, seed: int = 0) -> Path:
        readings = self.centroids + np.random.default_rng(seed).normal(
            0, noise, len(self.centroids)
        )
        table = np.column_stack([np.arange(len(readings)), 1e3 * readings])
        np.savetxt(path, table, ["%d", "%.4f"], ",", header="turn,x [mm]", comments="")
        return path


def bunch(line: xt.Line, emittances: Floats, spread: float, size: int, seed: int) -> xt.Particles:
    """A Gaussian of independent particles with these geometric emittances [m], in a stock ring."""
    turn, normal = line.elements[-1], np.random.default_rng(seed).normal(size=(6, size))
    x, px, y, py = normal[:4] * np.sqrt(emittances).repeat(2)[:, None]
    (betx, _), (bety, _) = np.sqrt(turn.betx), np.sqrt(turn.bety)
    transverse = {"x": x * betx, "px": px / betx, "y": y * bety, "py": py / bety}
    zeta, delta = spread * normal[4] * abs(turn.bets), spread * normal[5]
    return xt.Particles(p0c=line.particle_ref.p0c[0], zeta=zeta, delta=delta, **transverse)


def shoot(
    line: xt.Line,
    beam: xt.Particles,
    angle: float,
    waveform: Path | None,
    truth: Truth,
    wait: int = 3000,
    lead: int = 50,
    damping_time: float = np.inf,
) -> Shot:
    """A kick of this angle [rad] after `lead` turns, and the waveform at its delay or after `wait`.

    The dipole and the kicker are at the start of the line.
    """
    rows: Any = np.genfromtxt(waveform, delimiter=",", names=True) if waveform else np.zeros(0)
    names, centroids, length = rows.dtype.names or (), [], line.get_length()
    first = lead + (int(rows["delay_turns"][0]) if "delay_turns" in names else wait)
    before, sideband = beam, rows["sideband"][0] if "sideband" in names else 0
    for turn in range(first + len(rows) + lead):
        centroids.append(beam.x[beam.state > 0].mean())
        if turn == lead:
            beam.px += angle * truth.kick
        if turn == first:
            before = beam.copy()
        if 0 <= turn - first < len(rows):
            row = rows[turn - first]
            lag = 2 * np.pi * (sideband + row["drive_tune"]) * beam.zeta / length
            phases = row["phase_rad"] + truth.phase - lag
            beam.px += truth.gain * row["amplitude_rad"] * np.cos(phases)
        if damping_time < np.inf:
            beam.px -= 2 / damping_time * beam.px.mean()
        line.track(beam)
    return Shot(np.array(centroids), before, beam)
