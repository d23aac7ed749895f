"""Values for the protocol parameters that a user leaves out."""

from typing import Any

import numpy as np

from ..base.exceptions import CoolingError
from ..drive.protocols import PROTOCOLS, PaperProtocol
from ..simulation.simulation import Simulation
from .objective import costs
from .tolerance import Errors, Trial

_MARGIN = 0.02
_BREAKDOWN = 0.1
"""A choice must not get worse by this much under a tune error of `_MARGIN` times the beam's tune
shift. That keeps it off the edge where Protocol C stops capturing."""


def tuned_protocol(simulation: Simulation, kind: str = "C", **given: Any) -> PaperProtocol:
    """A protocol of the paper with these parameters, and good values for the rest.

    μ* of C and λ* of B are tried on the fused model, since the best value depends on how the
    ring's tune bends with action and on the beam's thickness. Where no fused model fits, and
    for every other parameter, the protocol's own default stands.
    """
    ring = simulation.ring
    plain: PaperProtocol = PROTOCOLS[kind](ring.action, ring=ring, **given)
    if kind == "A" or given.keys() & {"mu_star", "lambda_star", "mu1"}:
        return plain
    try:
        trial = Trial(simulation, num_particles=128, seed=1)
        _ = simulation.fused
    except CoolingError:
        return plain
    # One length for all candidates, and no more turns than it takes to tell them apart.
    lengths = {name: turns for name, turns in plain.origin.items() if name[0] == "t"}
    speed_up = max(1.0, plain.num_turns / ring.natural_time / 4000, plain.num_turns / 1e6)
    brief = {name: max(1, round(turns / speed_up)) for name, turns in lengths.items()}
    shapes = candidate_shapes(simulation, kind)
    candidates = [PROTOCOLS[kind](**shape, **brief) for shape in shapes]
    margin = _MARGIN * ring.tune_shift
    nominal = costs(trial, candidates, [Errors()])
    worst = costs(trial, candidates, [Errors(tune=-margin), Errors(tune=margin)])
    best = np.argmin(np.where(worst > nominal + _BREAKDOWN, worst, nominal))
    return PROTOCOLS[kind](**shapes[best], **lengths)


def candidate_shapes(simulation: Simulation, kind: str) -> list[dict[str, float]]:
    """A grid over the parameters of Protocol B or C that do not concern time."""
    action, spread = simulation.ring.action, simulation.true_actions
    is_thin = spread.std() < 0.02 * action
    if kind == "B":
        sizes = np.linspace(3.7, 4.3, 13) if is_thin else np.linspace(3, 6, 13)
        return [{"action": action, "lambda_star": size * action} for size in sizes]
    # C sorts a thick beam best when it is made for an action in the beam's upper part.
    aims = [action] if is_thin else [action, *np.quantile(spread, [0.7, 0.9, 0.99]).tolist()]
    strengths = np.linspace(1.0, 1.5, 21) if is_thin else np.linspace(0.2, 1.4, 7)
    return [{"action": aim, "mu_star": size * aim**1.5} for aim in aims for size in strengths]
