"""The paper's three schedules.

A parameter that is left out follows from the beam's action. A length that is left out follows
from the ring's natural time 1/(|Ω₂|J₀): pass `ring=`, or let `install` supply it.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np

from .. import theory
from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import CoolingError, InputError
from .schedule import Knots, Schedule

NATURAL_TIMES_PER_PHASE = 1000
SLOWEST_NATURAL_TIME = 10_000
"""Turns. A slower ring would need its tune held to about 1e-6 for tens of millions of turns."""

_PAPER_ACTION = 0.05
_PAPER_B_CHI = 0.02 / 0.2**1.5

Phase = tuple[int, Floats, Floats, Floats]
"""A length in turns, and the fraction of that length, λ and μ at each knot."""


class Detuned(Protocol):
    @property
    def omega2(self) -> float: ...


def default_phase_length(
    omega2: float, action: float, natural_times: float = NATURAL_TIMES_PER_PHASE
) -> int:
    """Turns, to two digits."""
    if is_hopeless(omega2, action, num_turns=0):
        raise too_little_detuning(omega2, action)
    return int(float(f"{natural_times / abs(omega2 * action):.2g}"))


def is_hopeless(omega2: float, action: float, num_turns: int) -> bool:
    """Whether the detuning is very weak, and the turns do not begin to make up for it."""
    rate = abs(omega2) * action
    return rate * SLOWEST_NATURAL_TIME < 1 and rate * num_turns < 20


def too_little_detuning(omega2: float, action: float) -> CoolingError:
    return CoolingError(
        f"too little amplitude detuning: Ω₂ = {omega2:.3g} shifts the tune by only "
        f"{abs(omega2) * action / (2 * np.pi):.1e} at the action {action:g} m; "
        "power sextupoles or octupoles more strongly, or cool a larger action"
    )


class PaperProtocol(Schedule, ABC):
    """Phases laid end to end, once their lengths are known."""

    kind: ClassVar[str]
    natural_times: float = NATURAL_TIMES_PER_PHASE
    """In `t1`, by default."""
    action: float

    def _prepare(
        self, action: float, ring: Detuned | None, lengths: dict[str, int | None], **shape: float
    ) -> None:
        self.action = action
        self._lengths = {
            name: checks.count(name, length, limits.MAX_TURNS)
            for name, length in lengths.items()
            if length is not None
        }
        self._origin = {"kind": self.kind, **shape}
        if "t1" in self._lengths:
            self._lay_out()
        elif ring is not None:
            self.time_for(ring.omega2)

    @abstractmethod
    def _phases(self, t1: int, **later: Any) -> list[Phase]: ...

    def time_for(self, omega2: float) -> None:
        """Set the lengths that were left out. Those that were given stay.

        Args:
            omega2: The ring's detuning Ω₂ [rad/turn/m], from which the natural time follows.
        """
        if "t1" not in self._lengths:
            t1 = default_phase_length(omega2, self.action, self.natural_times)
            self._lengths = {"t1": t1, "t2": t1} | self._lengths
            self._lay_out()

    @property
    def knots(self) -> Knots:
        """The arrays `turns`, `lambdas` [m] and `mus` [m^1.5], once the lengths are known."""
        if "t1" not in self._lengths:
            raise InputError(
                f"Protocol {self.kind} has no length yet; give t1= or ring=, or install it first"
            )
        return self._knots

    def _lay_out(self) -> None:
        lengths, fractions, lambdas, mus = zip(*self._phases(**self._lengths), strict=True)
        checks.count("the number of turns", sum(lengths), limits.MAX_TURNS)
        starts = np.cumsum([0, *lengths])
        turns = [starts[i] + lengths[i] * fraction for i, fraction in enumerate(fractions)]
        at, first = np.unique(np.concatenate(turns), return_index=True)
        super().__init__(
            np.concatenate(lambdas)[first],
            np.concatenate(mus)[first],
            turns=at,
            action=self.action,
            origin=self._origin | self._lengths_to_report(lengths),
        )

    def _lengths_to_report(self, lengths: tuple[int, ...]) -> dict[str, int]:
        return {f"t{number}": length for number, length in enumerate(lengths, 1)}


class ProtocolA(PaperProtocol):
    """The paper's first protocol: raise μ to μ* at λ = 0, and then raise λ by Δλ.

    It ends with the dipole at full strength. The element then stops at once, and the beam is left
    to decohere from where it is.

    Args:
        action: The action J₀ [m] of the annulus that is to be cooled.
        mu_star: The strength μ* [m^1.5]. By default the one with the best predicted ratio, 0.396.
        delta_lambda: The sweep Δλ [m]. By default it ends a tenth past the capture.
        t1: The length of the first phase [turns]. By default 1,000 natural times.
        t2: The length of the second phase [turns]. By default `t1`.
        ring: A measured `Ring`, whose natural time sets the lengths that are left out. By default
            `install` sets them.
    """

    kind = "A"

    def __init__(
        self,
        action: float,
        mu_star: float | None = None,
        delta_lambda: float | None = None,
        t1: int | None = None,
        t2: int | None = None,
        *,
        ring: Detuned | None = None,
    ) -> None:
        action = checks.positive("action", action)
        if mu_star is None:
            _, chi = theory.protocol_a_optimum()
            mu_star = chi * float(2 * np.pi * action / theory.areas(1.0, chi).a3) ** 1.5
        self.mu_star = checks.positive("mu_star", mu_star)
        if delta_lambda is None:
            delta_lambda = 1.1 * float(theory.capture_lambda(action, mu_star))
        self.delta_lambda = checks.positive("delta_lambda", delta_lambda)
        if self.mu_star >= (limit := theory.critical_mu(self.delta_lambda)):
            raise CoolingError(
                f"no separatrix forms with mu_star = {mu_star:g} by delta_lambda = "
                f"{delta_lambda:g}; take mu_star below {limit:.4g}, or a larger delta_lambda"
            )
        lengths = {"t1": t1, "t2": t2}
        self._prepare(action, ring, lengths, mu_star=self.mu_star, delta_lambda=self.delta_lambda)

    def _phases(self, t1: int, **later: Any) -> list[Phase]:
        return [
            _ramp(t1, (0, 0), (0, self.mu_star)),
            _ramp(later.get("t2", t1), (0, self.delta_lambda), (self.mu_star, self.mu_star)),
        ]


class ProtocolB(PaperProtocol):
    """The paper's second protocol: trap the beam in the island, carry that inwards, and fade out.

    Args:
        action: The action J₀ [m] of the annulus that is to be cooled.
        lambda_star: The detuning λ* [m] at which the island opens. By default 4J₀, where the
            predicted ratio is zero.
        mu1: The strength μ₁ [m^1.5] to which it opens. By default the paper's 0.02 at λ* = 0.2,
            scaled to λ*.
        t1: The length of the first phase [turns]. By default 1,000 natural times.
        t2: The length of the transport [turns]. By default 1,000 natural times; but if `t1` is
            given, the paper's rate dλ/dt = 1/t₁, scaled from its J₀ = 0.05 to this action.
        t3: The length of the fade [turns]. By default `t1`.
        ring: A measured `Ring`, whose natural time sets the lengths that are left out. By default
            `install` sets them.
    """

    kind = "B"

    def __init__(
        self,
        action: float,
        lambda_star: float | None = None,
        mu1: float | None = None,
        t1: int | None = None,
        t2: int | None = None,
        t3: int | None = None,
        *,
        ring: Detuned | None = None,
    ) -> None:
        action = checks.positive("action", action)
        lambda_star = 4 * action if lambda_star is None else lambda_star
        self.lambda_star = checks.positive("lambda_star", lambda_star)
        self.mu1 = checks.positive("mu1", _PAPER_B_CHI * lambda_star**1.5 if mu1 is None else mu1)
        self._transport = theory.protocol_b_transport(self.lambda_star, self.mu1)
        lengths = {"t1": t1, "t2": t2, "t3": t3}
        self._prepare(action, ring, lengths, lambda_star=self.lambda_star, mu1=self.mu1)

    def _phases(self, t1: int, **later: Any) -> list[Phase]:
        lambdas, mus = self._transport
        drop = lambdas[0] - lambdas
        t2 = later.get("t2", max(1, round(t1 * drop[-1] * _PAPER_ACTION / self.action)))
        left = np.linspace(1, 0, 256) ** 2  # Closer knots where λ^1.5 bends most.
        fade = lambdas[-1] * left
        return [
            _ramp(t1, (self.lambda_star, self.lambda_star), (0, self.mu1)),
            (t2, drop / drop[-1], lambdas, mus),
            (later.get("t3", t1), 1 - left, fade, theory.critical_mu(fade)),
        ]


class ProtocolC(PaperProtocol):
    """The paper's best protocol: raise μ at λ = 0, then trade μ for λ along a straight line.

    Args:
        action: The action J₀ [m] of the annulus that is to be cooled.
        mu_star: μ at the capture [m^1.5], below 1.54 J₀^1.5. A larger one cools further but
            forgives less. By default 1.25 J₀^1.5.
        t1: The length of the first phase [turns]. By default 1,000 natural times.
        t2: The length of the second phase [turns]. By default `t1`.
        ring: A measured `Ring`, whose natural time sets the lengths that are left out. By default
            `install` sets them.
    """

    kind = "C"

    def __init__(
        self,
        action: float,
        mu_star: float | None = None,
        t1: int | None = None,
        t2: int | None = None,
        *,
        ring: Detuned | None = None,
    ) -> None:
        action = checks.positive("action", action)
        self.mu_star = checks.positive(
            "mu_star", 1.25 * action**1.5 if mu_star is None else mu_star
        )
        self.lambda_star, self.slope, self.mu_max, self.lambda_max = map(
            float, theory.protocol_c_parameters(action, self.mu_star)
        )
        self._prepare(action, ring, {"t1": t1, "t2": t2}, mu_star=self.mu_star)

    def _phases(self, t1: int, **later: Any) -> list[Phase]:
        return [
            _ramp(t1, (0, 0), (0, self.mu_max)),
            _ramp(later.get("t2", t1), (0, self.lambda_max), (self.mu_max, 0)),
        ]


PROTOCOLS: dict[str, Any] = {"A": ProtocolA, "B": ProtocolB, "C": ProtocolC}


def _ramp(length: int, lambdas: tuple[float, float], mus: tuple[float, float]) -> Phase:
    return length, np.array([0.0, 1.0]), np.array(lambdas, float), np.array(mus, float)
