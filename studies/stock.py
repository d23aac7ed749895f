"""A simple ring and its beam from stock Xsuite alone, against which ours are checked."""

from collections.abc import Mapping

import numpy as np
import xtrack as xt
from scipy.stats import norm, qmc


def stock_ring(knobs: Mapping[str, float], p0c: float) -> xt.Line:
    reference = xt.Particles(p0c=p0c)
    planes = {f"{name}{p}": knobs.get(f"{name}{p}", 0.0) for name in ("q", "bet") for p in "xy"}
    detunings = {name: knobs.get(name, 0.0) for name in ("det_xx", "det_xy", "det_yy")}
    slip = knobs["slip_factor"] * knobs["circumference"]
    turn = xt.LineSegmentMap(
        length=knobs["circumference"],
        **planes,
        **detunings,
        det_yx=detunings["det_xy"],
        dqx=knobs.get("dqx", 0.0),
        dqy=knobs.get("dqy", 0.0),
        qs=knobs["qs"],
        bets=slip / (2 * np.pi * knobs["qs"]),
    )
    return xt.Line([turn], particle_ref=reference)


def gaussian(line: xt.Line, nemitt: float, spread: float, size: int, seed: int = 0) -> xt.Particles:
    """Matched, round, and evenly drawn."""
    turn, reference = line.elements[-1], line.particle_ref
    normal = norm.ppf(qmc.Sobol(6, seed=seed).random(size)).T
    x, px, y, py = normal[:4] * np.sqrt(nemitt / (reference.beta0[0] * reference.gamma0[0]))
    (betx, _), (bety, _) = np.sqrt(turn.betx), np.sqrt(turn.bety)
    transverse = {"x": x * betx, "px": px / betx, "y": y * bety, "py": py / bety}
    zeta, delta = spread * normal[4] * abs(turn.bets), spread * normal[5]
    return xt.Particles(p0c=reference.p0c[0], zeta=zeta, delta=delta, **transverse)


def mean_action(line: xt.Line, beam: xt.Particles) -> float:
    beta = line.elements[-1].betx[0]
    return float(np.mean(beam.x**2 / beta + beta * beam.px**2) / 2)
