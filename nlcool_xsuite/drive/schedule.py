"""A schedule: λ and μ against the turn."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, limits
from ..base.arrays import Floats
from ..base.exceptions import InputError

FORMAT_VERSION = 2
Curve = Callable[[Any], ArrayLike] | ArrayLike

_FIRST_KNOTS = 4093
_MOST_KNOTS = 10_000_000
_TOLERANCE = 1e-6


class Knots(NamedTuple):
    turns: Floats
    lambdas: Floats
    mus: Floats


class Schedule:
    """A drive's detuning λ and strength μ against the turn, as straight lines between knots.

    The dipole runs at the tune Q + Ω₂λ/8π, and kicks with the amplitude Ω₂μ/(4√β).

    Args:
        lambda_: λ [m], as a function of the turn, a constant, or a value for each knot. A function
            is sampled until the lines follow it to a millionth of its peak, or the knots are one
            turn apart.
        mu: μ [m^1.5], in any of the same forms.
        num_turns: The length [turns], over which the knots are spread evenly. It has no default:
            give either this or `turns`.
        turns: The times of the knots [turns], rising from 0. By default they follow from
            `num_turns`.
        action: That of the beam [m] that the schedule is meant for, at which `install` measures Ω₂.
            By default the largest action that the drive is in resonance with, λ/4.
        origin: How the schedule was made. It is stored and reported, and has no other effect. By
            default its `kind` is "custom".
        phase: The drive's phase ψ on the first turn [rad], less 2πQ times any `delay`. By default
            0.
        delay: Locks the pulse to a kick, which came so long [turns] before its first turn. By
            default it is not locked.
    """

    phase = 0.0
    delay: int | None = None
    made_for: Mapping[str, float] | None = None
    """Of a designed or saved pulse: the `tune`, `omega2` and `beta` with which it was played."""

    def __init__(
        self,
        lambda_: Curve,
        mu: Curve,
        num_turns: int | None = None,
        *,
        turns: ArrayLike | None = None,
        action: float | None = None,
        origin: Mapping[str, Any] | None = None,
        phase: float = 0.0,
        delay: int | None = None,
    ) -> None:
        at = _knot_turns((lambda_, mu), num_turns, turns)
        self._knots = Knots(at, _values("lambda_", lambda_, at), _values("mu", mu, at))
        if action is None:
            peak_lambda, peak_mu = (np.abs(values).max() for values in self._knots[1:])
            action = max(peak_lambda, peak_mu ** (2 / 3)) / 4 or None
        self.action = None if action is None else checks.positive("action", action)
        self._origin = dict(origin or {"kind": "custom"})
        self.phase = checks.finite("phase", phase)
        self.delay = checked_delay(delay)

    @property
    def knots(self) -> Knots:
        """The arrays `turns`, `lambdas` [m] and `mus` [m^1.5]."""
        return self._knots

    @property
    def origin(self) -> dict[str, Any]:
        """`kind` (A, B, C, H, designed or custom) and the parameters that made the schedule."""
        return dict(self._origin)

    @property
    def num_turns(self) -> int:
        """The length [turns]."""
        return int(self.knots.turns[-1])

    def __call__(self, turn: ArrayLike) -> tuple[Floats, Floats]:
        """Evaluate the schedule. Beyond its ends it keeps its end values.

        Args:
            turn: The time from its start [turns].

        Returns:
            λ [m] and μ [m^1.5].
        """
        turns, lambdas, mus = self.knots
        at = np.asarray(turn, float)
        return np.interp(at, turns, lambdas), np.interp(at, turns, mus)

    def __repr__(self) -> str:
        return f"<Schedule {self._origin}>"

    def with_knots(self, turns: Floats, lambdas: Floats, mus: Floats) -> "Schedule":
        """Internal: other curves, with this one's action, origin, phase and delay."""
        kept: dict[str, Any] = {"action": self.action, "origin": self.origin, "phase": self.phase}
        return Schedule(lambdas, mus, turns=turns, delay=self.delay, **kept)

    def marked(self, terms: Mapping[str, float] | None) -> "Schedule":
        """Internal: a copy that is `made_for` these numbers."""
        twin = copy(self)
        twin.made_for = terms
        return twin

    def locked(self, delay: int | None) -> "Schedule":
        """Internal: with this delay."""
        if delay == self.delay:
            return self
        twin = copy(self)
        twin.delay = delay
        return twin

    def turned(self, angle: float) -> "Schedule":
        """Internal: with its phase later by so much [rad]."""
        twin = copy(self)
        twin.phase = float((self.phase + angle) % (2 * np.pi)) if angle else self.phase
        return twin

    def _like(self, knots: Knots) -> "Schedule":
        twin = object.__new__(Schedule)
        twin._knots, twin.action, twin._origin = knots, self.action, self._origin
        return twin

    def to_dict(self) -> dict[str, Any]:
        """The schedule as plain data.

        Returns:
            What `schedule.json` holds, and `from_dict` takes.
        """
        newer = {key: x for key, x in (("phase", self.phase), ("made_for", self.made_for)) if x}
        newer |= {} if self.delay is None else {"delay": self.delay}
        return {
            "format_version": FORMAT_VERSION if newer else 1,
            **newer,
            "action": self.action,
            "origin": self.origin,
            "turn": self.knots.turns.tolist(),
            "lambda": self.knots.lambdas.tolist(),
            "mu": self.knots.mus.tolist(),
        }

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "Schedule":
        """The inverse of `to_dict`.

        Args:
            stored: What that gave, in this release or an earlier one.

        Returns:
            The schedule.
        """
        checks.check_version("the schedule", stored.get("format_version"), FORMAT_VERSION)
        if missing := [key for key in ("turn", "lambda", "mu") if key not in stored]:
            raise InputError(f"the schedule lacks {missing[0]!r}; it needs turn, lambda and mu")
        if not isinstance(stored.get("origin", {}), Mapping):
            raise InputError("the schedule's origin must be a table of names and values")
        schedule = Schedule(
            stored["lambda"],
            stored["mu"],
            turns=stored["turn"],
            action=stored.get("action"),
            origin=stored.get("origin"),
            phase=stored.get("phase", 0.0),
            delay=stored.get("delay"),
        )
        return schedule.marked(checked_terms(terms) if (terms := stored.get("made_for")) else None)


def checked_delay(delay: Any) -> int | None:
    return None if delay is None else checks.count("delay", delay, limits.MAX_TURNS, minimum=0)


def checked_terms(given: Any) -> dict[str, float]:
    """The numbers that a schedule is `made_for`, out of a table that may hold more."""
    tests = {"tune": checks.finite, "omega2": checks.non_zero, "beta": checks.positive}
    if not (isinstance(given, Mapping) and tests.keys() <= given.keys()):
        raise InputError("made_for must be a table with the tune, omega2 and beta")
    return {name: test(name, given[name]) for name, test in tests.items()}


def schedules_from_rows(rows: Knots, action: float, origin: Mapping[str, Any]) -> list[Schedule]:
    """For an optimiser's population, of which only the first is checked."""
    source = Schedule(
        rows.lambdas[0], rows.mus[0], turns=rows.turns[0], action=action, origin=origin
    )
    return [source._like(Knots(*each)) for each in zip(*rows, strict=True)]


def check_schedule(schedule: object) -> None:
    if not isinstance(schedule, Schedule):
        raise InputError(f"schedule must be an nc.Schedule, not {type(schedule).__name__}")


def _knot_turns(curves: tuple[Curve, Curve], num_turns: int | None, turns: Any) -> Floats:
    if (num_turns is None) == (turns is None):
        raise InputError("a schedule needs either num_turns or turns, and not both")
    if turns is not None:
        at = _numbers("turns", turns)
        if at.ndim != 1 or len(at) < 2 or at[0] != 0 or np.any(np.diff(at) <= 0):
            raise InputError("turns must start at 0 and rise from knot to knot")
        checks.count("the last turn", at[-1], limits.MAX_TURNS)
        return at
    length = checks.count("num_turns", num_turns, limits.MAX_TURNS)
    functions = [curve for curve in curves if callable(curve)]
    named = zip(("lambda_", "mu"), curves, strict=True)
    sizes = [_numbers(name, curve).size for name, curve in named if not callable(curve)]
    if not functions or max(sizes, default=0) > 1:
        return np.linspace(0, length, max(2, *sizes))
    return _refined_turns(functions, length)


def _refined_turns(functions: list[Any], num_turns: int) -> Floats:
    """Cut in three every interval over which a function is not straight."""
    turns = np.unique(np.round(np.linspace(0, num_turns, _FIRST_KNOTS)))
    while True:
        thirds = np.round(turns[:-1] + np.diff(turns) * np.array([[1 / 3], [2 / 3]]))
        bent = np.zeros(len(turns) - 1, bool)
        for function in functions:
            values = _values("the schedule", function, turns)
            for probes in thirds:
                miss = _values("the schedule", function, probes) - np.interp(probes, turns, values)
                bent |= np.abs(miss) > _TOLERANCE * np.abs(values).max()
        refined = np.union1d(turns, thirds[:, bent])
        if len(refined) == len(turns):
            return turns
        checks.count("the number of knots that follow the functions", len(refined), _MOST_KNOTS)
        turns = refined


def _values(name: str, curve: Any, turns: Floats) -> Floats:
    if callable(curve):
        try:
            curve = curve(turns)
        except (TypeError, ValueError):  # A function written for one turn at a time.
            curve = [curve(turn) for turn in turns]
    values = _numbers(name, curve)
    if values.shape not in ((), turns.shape):
        raise InputError(f"{name} has {values.size} values for {turns.size} knots; give one each")
    return np.broadcast_to(values, turns.shape)


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers only") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or an infinite value; give finite numbers")
    values.flags.writeable = False
    return values
