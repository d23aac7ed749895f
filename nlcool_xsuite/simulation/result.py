"""What a run gives back."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from .. import theory
from ..backend import raw
from ..base.arrays import Complexes, Floats, Integers
from ..base.deferred import Deferred
from ..beams.outcome import Collimation, Outcome, loss_rates
from ..beams.replicas import independent_labels
from ..drive.mapping import Drive
from ..drive.plan import Plan
from ..drive.protocols import PROTOCOLS
from ..drive.schedule import Schedule
from ..ring.coordinates import Coordinates, coherent_share, linear_action
from ..ring.diagnostics import Diagnostics
from ..ring.measuring import Ring
from ..ring.waveform import Columns, Waveform
from ..tracking.errors import Errors
from ..tracking.model import COLLIMATOR
from ..tracking.models import model_named
from ..tracking.recording import History
from . import report
from .cleaning import goal_for
from .goal import Goal
from .verdict import Status, Verdict

_UNJUDGED = Verdict(Status.UNVERIFIED, "it was stored without one")


class Losses(NamedTuple):
    particle_id: Integers
    turn: Integers
    element: list[str]


class Held(NamedTuple):
    """A beam that was tracked on, for so many turns after the pulse."""

    turns: int
    outcome: Outcome
    other: Outcome
    """The other plane's, from the very start."""


@dataclass(frozen=True, eq=False)
class Result:
    """What a schedule did to a beam. Printed, or in Jupyter, it shows as a table.

    Attributes:
        model: What moved the particles. "line" is the ring's own elements, and their maps.
        ring: The measured `Ring`.
        schedule: The one that was played.
        sideband: The n of the betatron line n + Q on which it was played.
        before: The particles at the start. With a delay that is just after their kick.
        after: The particles at the end, lost ones included.
        points_before: The normalised x̂ − i p̂ [√m] as the pulse starts, by rising `particle_id`.
        points_after: The same at the end [√m], with NaN for the lost.
        history: On each of its sampled `turns`, the `mean_action` [m], the number `lost`, and the
            `points` [√m] of the particles in `particle_id`.
        losses: The `particle_id`, `turn` and `element` of each lost particle.
        theory_actions: An even sample of the actions [m] for which `predicted_ratio` is worked out.
        liouville_floor: The lowest cooling ratio that any drive could give this beam, as it is.
        details: Whatever else the summary holds, such as the inputs and the `warnings`.
        collimation: The `Collimation` of a run that cleans a halo, or None.
        judgement: The verdict's `status` and `reason`, and any `fault` or `particles_needed`.
        grew: Whether further particles were tracked, since the first sample left the verdict open.
        own_collimators: The names of the line's own collimators, in a run that cleans a halo.
        settings: The knobs that a design chose, by name.
        ring_error: The `Errors` by which the ring that was tracked differs from `ring`.
        replicas: Each particle's independent part of the sample, or None if it has none.
        not_modelled: What the verdict does not cover.
        safety: Gives `safe_tune_error`.
        mapped: The number of particles that went through maps in place of the elements.
        doubt_of_maps: Why those may have missed losses, or "". A verdict is never left with one.
        maps_failed: Whether maps were tried, and the elements had to take over.
        mixed_floor: The lowest ratio for a pulse that is not locked to the beam's phase.
        held: With collective forces, the `outcome` some `turns` after the pulse. It is not stored.
        rival: Gives `damper_ratio`.
        instruments: Gives tables by name: what the `pickup` and the `profile` should show.
    """

    model: str
    ring: Ring
    schedule: Schedule
    sideband: int
    before: xt.Particles
    after: xt.Particles
    points_before: Complexes
    points_after: Complexes
    history: History
    losses: Losses
    theory_actions: Floats
    liouville_floor: float
    details: dict[str, Any] = field(default_factory=dict)
    collimation: Collimation | None = None
    judgement: Verdict = _UNJUDGED
    grew: bool = False
    own_collimators: Sequence[str] = ()
    settings: Mapping[str, float] = field(default_factory=dict)
    ring_error: Errors = field(default_factory=Errors)
    replicas: Integers | None = None
    not_modelled: Sequence[str] = ()
    safety: Callable[[], Sequence[float] | None] = Deferred(None)  # noqa: RUF009
    mapped: int = 0
    doubt_of_maps: str = ""
    maps_failed: bool = False
    mixed_floor: float | None = None
    held: Held | None = None
    rival: Callable[[], float | None] = Deferred(None)  # noqa: RUF009
    instruments: Callable[[], dict[str, Columns]] = dict

    @property
    def verdict(self) -> str:
        """One of "verified", "unverified" and "fails". `judgement.reason` says why."""
        return str(self.judgement.status)

    @property
    def safe_tune_error(self) -> Sequence[float] | None:
        """The lowest and highest tune error at which every limit holds. It takes more tracking."""
        return self.safety()

    @property
    def damper_ratio(self) -> float | None:
        """What the best plain damper would reach with the same kicker, in the same time."""
        return self.rival()

    @property
    def fitted(self) -> dict[str, dict[str, Any]]:
        """After `shot`, the `value` and the standard `error` of each quantity. Otherwise empty."""
        return self.details.get("fitted", {})

    @property
    def coherent_share(self) -> float:
        """The share of the action that the bunch's centroid holds as the pulse starts."""
        beam = Coordinates.of(self.points_before)._replace(weight=self.outcome.weights)
        return coherent_share(beam, self.replicas if "collective_pace" in self.details else None)

    @property
    def sees_losses(self) -> bool:
        """Whether the model knows the ring's apertures and resonances, as "line" and "fast" do."""
        is_former = self.model == "fast" and "tracker" not in self.details  # It had no apertures.
        return model_named(self.model).sees_losses and not is_former

    @property
    def particles_by_element(self) -> int:
        """The number of particles that went through every element."""
        return (len(self.points_before) - self.mapped) * self.sees_losses

    @property
    def goal(self) -> Goal:
        """Internal: cooling or cleaning."""
        return goal_for(self.collimation)

    def judged(self, judgement: Verdict, **details: Any) -> "Result":
        """Internal: with this verdict, of which `details` shows a view."""
        shown = self.details | details | judgement.as_details()
        return replace(self, judgement=judgement, details=shown)

    @property
    def collimators(self) -> list[str]:
        """The elements at which a halo is meant to be lost: our collimator, and xcoll's."""
        return [COLLIMATOR, *self.own_collimators]

    @cached_property
    def outcome(self) -> Outcome:
        """Each particle's linear action [m] `before` and `after`, with its `weights`."""
        slots = raw.by_id(self.before)
        names = "particle_id", "weight", "at_turn"
        ids, weights, turns = (raw.read(self.before, name)[slots] for name in names)
        lost = np.searchsorted(ids, self.losses.particle_id)
        lost_at, is_collimated = np.full(len(ids), np.nan), np.zeros(len(ids), bool)
        elapsed = np.maximum(self.losses.turn - turns[lost] + self.history.turns[0], 0)
        lost_at[lost] = elapsed / self.schedule.num_turns
        is_collimated[lost] = [name in self.collimators for name in self.losses.element]
        before, after = linear_action(self.points_before), linear_action(self.points_after)
        labels = independent_labels(weights) if self.replicas is None else self.replicas
        return Outcome(before, after, weights, lost_at, is_collimated, labels)

    fate = property(attrgetter("outcome"), doc="The same as `outcome`.")

    @property
    def seconds(self) -> float:
        """The schedule's length [s]."""
        return self.schedule.num_turns / self.ring.revolution_frequency

    @property
    def peak_loss_rate(self) -> float:
        """The share of the beam that is collimated a second [1/s], in the run's worst fortieth."""
        return float(loss_rates(self.outcome, self.seconds).max())

    @property
    def drive(self) -> Drive:
        """The dipole's tune, amplitude and phase against the turn, as `Ring.drive` gives them."""
        return self.ring.drive(self.schedule)

    @property
    def plan(self) -> Plan:
        """The settings and the fixed waveform, which any simulation's `run` plays as it is."""
        return replace(self.ring.plan(self.schedule, self.sideband), settings=self.settings)

    @property
    def waveform(self) -> Waveform:
        """The drive in the laboratory's terms, ready to export."""
        return Waveform.in_ring(self.ring, self.schedule, self.sideband)

    @property
    def cooling_ratio(self) -> float:
        """The survivors' mean linear action over the whole beam's before. NaN if all are lost."""
        return self.outcome.cooling_ratio

    @property
    def standard_error(self) -> float:
        """Of the ratio, from the scatter of the replicas, or else as for independent particles."""
        return self.outcome.standard_error

    @property
    def lost(self) -> int:
        """The number of particles that were lost anywhere but at a collimator."""
        return sum(name not in self.collimators for name in self.losses.element)

    @property
    def lost_bound(self) -> float:
        """The 95 % upper bound of the share that is lost elsewhere. For a model it is 1."""
        return self.outcome.chance(self.outcome.is_lost).upper() if self.sees_losses else 1.0

    @property
    def where_lost(self) -> str:
        """When and where those losses were, in words. It is empty if there were none."""
        rows = zip(self.losses.turn, self.losses.element, strict=True)
        if not (losses := [each for each in rows if each[1] not in self.collimators]):
            return ""
        ((place, _),) = Counter(name for _, name in losses).most_common(1)
        return f"from turn {min(losses)[0]:,}, most at {place}"

    @cached_property
    def predicted_ratio(self) -> float | None:
        """The cooling ratio in adiabatic theory. None unless the schedule is Protocol A, B or C."""
        return predicted_ratio(self.schedule, self.theory_actions)

    @property
    def predicted_halo_left(self) -> float | None:
        """The share of the halo that theory leaves. None unless the schedule is Protocol H."""
        origin, limits = self.schedule.origin, self.collimation
        if origin.get("kind") != "H" or not limits:
            return None
        shape = (origin[name] for name in ("inner", "outer", "displacement", "passes"))
        after = theory.displaced_action(self.outcome.before, *shape)
        after[after >= limits.action(limits.collimator)] = np.nan
        return limits.figures(self.outcome._replace(after=after))["halo_left"].value

    def diagnostics(self, max_particles: int | None = None, step: int = 1) -> Diagnostics:
        """The pulse's history as the averaged theory sees it.

        Args:
            max_particles: Take an even choice of at most so many. By default all that were kept.
            step: Take one sample in so many, and the last. By default 1.

        Returns:
            Arrays by sample and particle: X + iY [√m] as `rotating`, the `region` and the
            `invariant` [m]. It also has the `turns`, and each particle's `capture_turn`.
        """
        turns, points = self.history.turns, self.history.points
        samples = np.union1d(np.arange(np.searchsorted(turns, 0), len(turns), step), len(turns) - 1)
        points = points[samples, :: -(-points.shape[1] // max_particles) if max_particles else 1]
        shifted = replace(self.ring_error, omega2=0).applied(self.schedule, self.ring)
        felt = self.ring.felt_drive(shifted)
        seen = replace(self.ring, tune_offset=0.0, phase=0.0).drive(self.schedule)
        frame = seen if self.sees_losses else felt
        ring = self.ring.tori, self.ring.phase_advance
        return Diagnostics(turns[samples], points, frame, *ring, felt.schedule)

    def summary(self) -> dict[str, Any]:
        """All the figures of the run.

        Returns:
            What summary.json holds, by the same keys.
        """
        safe, said = self.safe_tune_error, self.details.get("warnings", [])
        return {
            **self.judgement.as_details(),
            "safe_tune_error": safe and list(safe),
            "not_modelled": list(self.not_modelled),
            "cooling_ratio": self.cooling_ratio,
            "standard_error": self.standard_error,
            "predicted_ratio": self.predicted_ratio,
            "liouville_floor": self.liouville_floor,
            "mixed_floor": self.mixed_floor or self.liouville_floor,
            "delay_turns": self.ring.delay,
            "coherent_share": self.coherent_share,
            "damper_ratio": self.damper_ratio,
            "lost": self.lost,
            "particles": len(self.points_before),
            "particles_by_element": self.particles_by_element,
            "turns": self.schedule.num_turns,
            "model": self.model,
            "tune": self.ring.tune,
            "omega2": self.ring.omega2,
            "beta": self.ring.beta,
            "action": self.ring.action,
            "peak_kick_rad": self.drive.peak_kick,
            "schedule": self.schedule.origin,
            "sideband": self.sideband,
            "settings": {f"set.{knob}": value for knob, value in self.settings.items()},
            "attempts": [],
            "lost_bound": self.lost_bound,
            "lost_share": self.outcome.lost_share,
            "grew": self.grew,
            "ring_error": self.ring_error.stated(),
            **self.goal.summary(self.outcome, self.seconds),
            **self.details,
            "warnings": said
            + [x for x in report.tune_warnings(safe, self.verdict) if x not in said],
        }

    def rows(self) -> report.Rows:
        """The report: the verdict, then the set-up, then the outcome.

        Returns:
            Pairs of a label and a text, as the command line prints them.
        """
        summary, goal, safe = self.summary(), self.goal, self.safe_tune_error
        theory = self.predicted_halo_left if self.collimation else self.predicted_ratio
        beside = report.comparison_rows(summary, goal.figure_key, theory)
        rows = [*report.set_up_rows(summary, self.ring, self.waveform)]
        rows += goal.rows(summary, self.ring, self.outcome, beside)
        if safe:  # It comes first for a cleaning, whose figure improves as the core is lost.
            row = "Safe tune error", report.safe_text(safe, goal.safe_rise, goal.figure_name)
            rows.insert(1 if self.collimation else len(rows), row)
        return chain(rows, report.closing_rows(summary, goal.figure_name, self.where_lost))

    def __repr__(self) -> str:
        figure = f"{self.goal.figure_name} {self.goal.figure(self.outcome).value:.4f}"
        return f"<Result: {figure} in {self.schedule.num_turns:,} turns, {self.verdict}>"

    def __str__(self) -> str:
        return report.text_table(self.rows())

    def _repr_html_(self) -> str:
        return report.html_table(self.rows())


def predicted_ratio(schedule: Schedule, theory_actions: Floats) -> float | None:
    if schedule.origin.get("kind") not in tuple(PROTOCOLS):
        return None
    finals = theory.final_action(theory_actions, schedule.knots.lambdas, schedule.knots.mus)
    return float(finals.mean() / theory_actions.mean())


def joined(first: Result, second: Result) -> Result:
    """Two samples of one run as one. The history keeps the points of the first."""
    histories, labels = (first.history, second.history), first.outcome.replicas
    sizes = [len(r.points_before) for r in (first, second)]
    mean_action = np.average([each.mean_action for each in histories], axis=0, weights=sizes)
    (ids, turns, places), more, count = first.losses, second.losses, sizes[0]
    return replace(
        first,
        grew=True,
        held=first.held and second.held and _both(first.held, second.held),
        mapped=first.mapped + second.mapped,
        doubt_of_maps=first.doubt_of_maps or second.doubt_of_maps,
        replicas=np.append(labels, labels.max() + 1 + second.outcome.replicas),
        before=raw.joined(first.before, second.before, count),
        after=raw.joined(first.after, second.after, count),
        points_before=np.append(first.points_before, second.points_before),
        points_after=np.append(first.points_after, second.points_after),
        history=first.history._replace(
            mean_action=mean_action, lost=histories[0].lost + histories[1].lost
        ),
        losses=Losses(
            np.append(ids, count + more.particle_id),
            np.append(turns, more.turn),
            places + more.element,
        ),
    )


def _both(first: Held, second: Held) -> Held:
    def both(own: Outcome, more: Outcome) -> Outcome:
        more = more._replace(replicas=own.replicas.max() + 1 + more.replicas)
        return Outcome._make(map(np.append, own, more))

    return Held(first.turns, *map(both, first[1:], second[1:]))


def find_losses(before: xt.Particles, after: xt.Particles, names: list[str]) -> Losses:
    """The particles that were alive before and are not after, at these elements."""
    was_alive = raw.read(before, "particle_id")[raw.read(before, "state") > 0]
    fields, slots = ("particle_id", "state", "at_turn", "at_element"), raw.by_id(after)
    ids, state, turn, element = (raw.read(after, name)[slots] for name in fields)
    lost = (state <= 0) & np.isin(ids, was_alive)
    places = [names[index] if index < len(names) else "" for index in element[lost]]
    return Losses(ids[lost], turn[lost], places)
