"""What a plain damper would do with the same kicker and the same time."""

import numpy as np

from ..ring.coordinates import surviving_mean
from .evaluator import Modelled
from .kernels import damper_kernel

_SIZE, _SEED = 2048, 2**51 + 11
_DAMPING_TIMES = 2.0 ** np.arange(-2, 3)
"""In natural times."""
_MOST_STEPS = 2**15
"""By then it has long done what it can."""


def damper_ratio(subject: Modelled, num_turns: int, max_kick: float) -> float:
    """The best of several gains, in the resonant model. It starts when the pulse would."""
    model, ring = subject.resonant.refined().for_search(), subject.ring
    (kernel, block), beam = damper_kernel(model.program), subject.sample(_SIZE, _SEED)
    # A mixed beam's only signal is its noise, of which an even one has none.
    if ring.delay is None:
        straight, free = ring.tori.split(beam)
        turned = straight * np.exp(2j * np.pi * np.random.default_rng(0).random(beam.size))
        beam = ring.tori.join(turned, free, beam)
    start = np.vstack([model.enter(beam), beam.weight])
    start = start[:, np.isfinite(start).all(axis=0)]
    start[-1] /= start[-1].sum()
    start = np.pad(start, ((0, 0), (0, -start.shape[1] % block)))

    def mean(state: np.ndarray) -> float:
        return surviving_mean(model.actions(state, beam, None, 0), state[-1])

    def damped(damping_time: float) -> float:
        kernel(
            num_blocks=start.shape[1] // block,
            num_steps=min(round(num_turns / model.step), _MOST_STEPS),
            gain=-np.expm1(-model.step / damping_time),
            most=abs(model.kick_gain) * max_kick * ring.gain * ring.beta**0.5 * model.step,
            coefficients=model.coefficients,
            states=(state := start.copy()).ravel(),
        )
        return mean(state)

    return float(np.fmin.reduce([*map(damped, _DAMPING_TIMES * ring.natural_time)]) / mean(start))
