"""A fit in a physicist's figures: what differs from the plan, and what each difference costs."""

from functools import cached_property
from typing import Any

import numpy as np

from ..ring.coordinates import Coordinates
from ..ring.waveform import Columns
from ..simulation.simulation import Simulation
from ..simulation.watching import planned_course
from ..tracking.evaluator import outcome_of
from ..tracking.trials import End
from ..tracking.watching import Variation
from .explaining import Explanation
from .takes import Take

INTERVAL = 1.96
CAUSES = {
    "tune": ("tune",),
    "detuning": ("detuning", "cross_detuning"),
    **{name: (name,) for name in ("kick", "emittance", "gain", "phase")},
    "chromatic_spread": ("chromaticity",),
    "damping_time": ("damping",),
}
"""The fields of a `Variation` that each quantity stands for."""

_TEST_KICK = 0.3
"""With no pulse after it, a kick that is further than this share from the plan's is only a test."""
_VAGUE = 0.3
"""A detuning with a larger relative error is not told."""
_KNOWN_SCALE, _POINTS = 0.06, 600
_UNITS = {"detuning": "1/m", "omega2": "rad/turn/m", "kick": "rad", "action": "m"}
_UNITS |= {"emittance": "m", "phase": "rad", "damping_time": "turns"}
_OPTIONAL = {"chromatic_spread": "chromaticity", "damping_time": "damping"}


class Account:
    def __init__(self, simulation: Simulation, found: Explanation) -> None:
        self.simulation, self.fit, self.rivals = simulation, *found
        self._ring, self._observed, belief = simulation.ring, self.fit.observed, self.fit.belief
        self._shot, self._watcher = self._observed.shot, self._observed.subject.watcher
        subject, is_driven = self._observed.subject, self.fit.is_driven
        self._planned = subject._replace(sign=1).variation({}, "")._replace(kick=1.0)
        self._timing = {
            k: x for k, x in belief.values.items() if k[:6] in ("phase ", "bunch ", "start ")
        }
        """What was fitted of when the pulse came, which is no difference from the plan."""
        self.decays = is_driven or any(each.signal.decays for each in self._observed.takes)
        self.is_settled = self.decays and not self.rivals and belief.error("detuning") < _VAGUE
        """Whether the records tell more than the tune."""
        self.is_calibrated = belief.error(self._shot.scale_name) < _KNOWN_SCALE
        self.is_far = abs(np.log(self.fit.variation.kick or 1)) > _TEST_KICK and not is_driven

    @cached_property
    def variation(self) -> Variation:
        """What the next shot is made for."""
        v, subject = self.fit.variation, self._observed.subject
        if not self.is_settled and self._shot.signal.kick is None:
            return self._planned._replace(tune=v.tune)
        if not self.is_settled:  # The plan's ring is moved to oscillate as the record does.
            tune = self._shot.signal.kick_tune - self._ring.tune - subject.shift * v.kick**2
            return self._planned._replace(tune=tune)
        return v._replace(kick=1.0) if self.is_far or self._watcher.is_test_kick else v

    @cached_property
    def told(self) -> set[str]:
        names, told = set(self.fit.belief.names), {"tune"}
        if self.is_settled:
            told |= {"detuning", "omega2"} | (names & {"emittance", "gain", "phase"})
            told |= {name for name, unknown in _OPTIONAL.items() if unknown in names}
            if self._shot.kick_name in names and self.is_calibrated:
                told |= {"kick", "action"}
        return told

    def quantities(self, v: Variation) -> dict[str, float]:
        ring, watcher, first = self._ring, self._watcher, self.simulation.inputs.kick
        action = watcher.action if watcher.is_test_kick else ring.action
        angle = (first and first.angle) or (2 * action / ring.beta) ** 0.5
        emittance = getattr(self.simulation.beam, "emittance", 0) or watcher.emittance
        found = {"tune": ring.tune + v.tune, "detuning": v.detuning * ring.omega2 / (2 * np.pi)}
        found |= {"omega2": v.detuning * ring.omega2, "kick": angle * v.kick}
        found |= {"action": action * v.kick**2, "emittance": emittance * v.emittance}
        found |= {"gain": ring.gain * v.gain, "phase": ring.phase + v.phase}
        found["chromatic_spread"] = abs(watcher.chromaticity + v.chromaticity) * watcher.spread
        return found | {"damping_time": 1 / v.damping if v.damping else np.inf}

    @cached_property
    def fitted(self) -> dict[str, dict[str, Any]]:
        """Each quantity with its standard error. One that is not `told` has the doubt of before."""
        planned, found = self.quantities(self._planned), {}
        around = [self.quantities(self.fit.at(each)) for each in self.fit.belief.around()]
        for name, value in self.quantities(self.fit.variation).items():
            if name in _OPTIONAL and name not in self.told:
                continue
            error = float(np.linalg.norm([each[name] - value for each in around]))
            if name == "tune" and not self.is_settled and self._shot.signal.kick is not None:
                value = self._shot.signal.kick_tune
                planned[name] += self._ring.tune_shift
                others = [self._ring.tune + x.variation.tune - value for x in self.rivals.values()]
                error = float(np.abs([error, self._ring.tune_shift, *others]).max() / 2)
            elif name not in self.told and not (self.is_settled and error):
                value = planned[name]
                error = np.pi / 3**0.5 if name == "phase" else 0.3 * abs(value)
            interval = [value - INTERVAL * error, value + INTERVAL * error]
            found[name] = {"value": float(value), "error": float(error), "interval": interval}
            found[name] |= {"planned": planned[name], "unit": _UNITS.get(name, "1")}
            found[name] |= {"told": name in self.told, "explains": self.shares.get(name)}
        return found

    @cached_property
    def figures(self) -> tuple[float, float]:
        """The goal's, as planned and as fitted."""
        return self._figure(self._planned), self._figure(self.variation)

    @cached_property
    def shares(self) -> dict[str, float]:
        """What each difference adds to the figure: the mean of what it adds first, and last.

        What those leave of the whole is shared in proportion.
        """
        planned, real, (first, last), shares = self._planned, self.variation, self.figures, {}
        for name, fields in CAUSES.items():
            alone = planned._replace(**{each: getattr(real, each) for each in fields})
            if alone != planned:
                without = real._replace(**{each: getattr(planned, each) for each in fields})
                shares[name] = (self._figure(alone) - first + last - self._figure(without)) / 2
        rest, total = last - first - sum(shares.values()), sum(map(abs, shares.values()))
        return {name: x + rest * abs(x) / (total or 1) for name, x in shares.items()}

    def _figure(self, v: Variation) -> float:
        watcher, pulse, inputs = self._watcher, self._observed.subject.pulse, self.simulation.inputs
        v = v._replace(kick=0.0) if watcher.is_test_kick else v
        course = planned_course(watcher, self.variation, pulse)
        if self.fit.is_driven and watcher.is_charged and self._ring.delay is None:
            own, course = self._shot.setting(self._timing)
            v = v._replace(phase=own.phase, bunch_phase=own.bunch_phase)
        trace = watcher.follow(v, course, pulse)
        start = Coordinates.of(np.sqrt(2 * trace.before))._replace(weight=watcher.weights(course))
        outcome = outcome_of(start, End(trace.after, np.zeros(start.size, int)), 1, inputs)
        return self.simulation.goal.figure(outcome).value

    @property
    def doubts(self) -> list[str]:
        """What keeps the next plan from being verified."""
        found = [] if self.is_settled else ["the real detuning, which the record does not tell"]
        if self.variation.damping and self._ring.delay is None:
            found.append("the damper before the pulse, which only a delay would track")
        return found

    def start(self, take: Take) -> int | None:
        late = self._timing.get(f"start {take.number}", 0.0)
        return None if take.start is None else round(take.start + late)

    @cached_property
    def profiles(self) -> list[dict[str, Any]]:
        """The geometric emittances [m] that they measure, and those of the plan and of the fit."""
        if not self._observed.profiles:
            return []
        monitor, found = self._observed.monitor, []
        planned = self._observed.moments(self._timing)
        fitted = self._observed.moments(self.fit.belief.values | {"width": 0})

        def emittance(moments: np.ndarray) -> float:
            blur = (monitor.dispersion * self._watcher.spread) ** 2
            return float(np.exp(moments[0]) - blur) / monitor.beta

        for each in self._observed.profiles:
            own = each.moments_in_metres
            sizes = {"emittance": own, "planned": planned[each.stage], "fitted": fitted[each.stage]}
            error = each.errors[0] * np.exp(own[0]) / monitor.beta
            found.append({"source": each.source, "stage": each.stage, "error": error})
            found[-1] |= {name: emittance(x) for name, x in sizes.items()}
        before = [each["emittance"] for each in found if each["stage"] == "before"]
        for after in (each for each in found if each["stage"] == "after"):
            after["ratio"] = after["emittance"] / np.mean(before or emittance(fitted["before"]))
            after["planned_ratio"] = after["planned"] / emittance(planned["before"])
        return found

    def summary(self) -> dict[str, Any]:
        records = [
            {"source": x.signal.source, "kick_turn": x.signal.kick, "tune": x.signal.kick_tune}
            | {"pulse_turn": self.start(x), "half_life_turns": x.signal.half_life}
            | {"pickups": list(x.signal.pickups)}
            for x in self._observed.takes
        ]
        found = {"records": records, "planned_figure": self.figures[0], "figure": self.figures[1]}
        return found | {
            "misfit": self.fit.misfit,
            "rivals": [*self.rivals],
            "profiles": self.profiles,
        }

    def tables(self) -> dict[str, Columns]:
        """For each record, its signal and the two models', in metres at the plan's pickup."""
        values = self.fit.belief.values
        root = self.simulation.instruments.pickup.beta**0.5
        found = {}
        for take in self._observed.takes:
            width, (timed, course) = -(-len(take.rows) // _POINTS), take.setting(self._timing)
            rows = take.rows[: len(take.rows) // width * width]
            as_planned = self._planned._replace(phase=timed.phase)
            planned = self._watcher.follow(as_planned, course, take.subject.pulse)
            curves = {"measured": take.fine[rows] / take.scale(values)}
            curves["planned"] = take.modelled(planned, rows)
            curves["fitted"] = take.modelled(take.trace(values), rows)
            table = {"turn": take.signal.turns[rows].reshape(-1, width).mean(axis=1)}
            for name, curve in curves.items():
                means = root * curve.reshape(-1, width).mean(axis=1)
                table |= {
                    f"{name}_amplitude_m": np.abs(means),
                    f"{name}_phase_rad": np.angle(means),
                }
            found[f"shot_{take.number + 1}"] = table
        return found
