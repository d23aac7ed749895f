"""A fit in figures and in plain words."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..base.units import show
from ..ring.coordinates import Coordinates
from ..ring.waveform import Columns
from ..simulation.foreseeing import planned_course
from ..simulation.report import Rows, show_emittance
from ..simulation.simulation import Simulation
from ..tracking.evaluator import outcome_of
from ..tracking.trials import End
from ..tracking.watching import Variation
from .explaining import Explanation
from .profiles import STAGES
from .takes import Take, Values

_INTERVAL = 1.96
_TEST_KICK = 0.3
"""With no pulse after it, a kick that is further than this share from the plan's is only a test."""
_POINTS = 600
_CAUSES = {
    "tune": ("tune",),
    "detuning": ("detuning", "cross_detuning"),
    **{name: (name,) for name in ("kick", "emittance", "gain", "phase")},
    "chromatic_spread": ("chromaticity",),
    "damping_time": ("damping",),
}
"""The fields of a `Variation` that each quantity stands for."""
_UNITS = {"detuning": "1/m", "omega2": "rad/turn/m", "kick": "rad", "action": "m"}
_UNITS |= {"emittance": "m", "phase": "rad", "damping_time": "turns"}


class Account:
    def __init__(self, simulation: Simulation, found: Explanation) -> None:
        self._simulation, self._found, self._ring = simulation, found, simulation.ring
        self._evidence, self._belief = found.fit.evidence, found.fit.belief
        self._shot, self._watcher = self._evidence.shot, self._evidence.subject.watcher
        self._is_driven, self._planned = (
            self._shot.start is not None,
            self._shot.subject._replace(sign=1).variation({}, "")._replace(kick=1.0),
        )
        self.decays = self._is_driven or any(each.signal.decays for each in self._evidence.takes)
        self._fitted = self._shot.subject.variation(self._belief.values, self._shot.kick_name)
        is_far = abs(np.log(self._fitted.kick or 1)) > _TEST_KICK and not self._is_driven
        self._is_test = self._watcher.is_test_kick or is_far
        self._is_calibrated = found.fit.unknowns[self._shot.scale_name].doubt < 1

    @cached_property
    def variation(self) -> Variation:
        """What the next shot is made for."""
        if not self.decays:
            return self._planned._replace(tune=self._fitted.tune)
        return self._fitted._replace(kick=1.0) if self._is_test else self._fitted

    @cached_property
    def _told(self) -> set[str]:
        names, told = set(self._belief.names), {"tune"}
        if self.decays:
            told |= {"detuning", "omega2"} | (names & {"emittance", "gain", "phase"})
            if self._is_calibrated and self._shot.kick_name in names:
                told |= {"kick", "action"}
            told |= {"chromatic_spread"} if "chromaticity" in names else set()
            told |= {"damping_time"} if "damping" in names else set()
        return told

    def _quantities(self, v: Variation) -> dict[str, float]:
        ring, watcher, first = self._ring, self._watcher, self._simulation.inputs.kick
        action = watcher.action if watcher.is_test_kick else ring.action
        angle = (first and first.angle) or (2 * action / ring.beta) ** 0.5
        emittance = getattr(self._simulation.beam, "emittance", 0) or watcher.emittance
        found = {"tune": ring.tune + v.tune, "detuning": v.detuning * ring.omega2 / (2 * np.pi)}
        found |= {"omega2": v.detuning * ring.omega2, "kick": angle * v.kick}
        found |= {"action": action * v.kick**2, "emittance": emittance * v.emittance}
        found |= {"gain": ring.gain * v.gain, "phase": ring.phase + v.phase}
        found["chromatic_spread"] = abs(watcher.chromaticity + v.chromaticity) * watcher.spread
        return found | {"damping_time": 1 / v.damping if v.damping else np.inf}

    @cached_property
    def fitted(self) -> dict[str, dict[str, Any]]:
        """Each quantity with its standard error. One that is not `told` has the doubt of before."""

        def at(values: Values) -> dict[str, float]:
            return self._quantities(self._shot.subject.variation(values, self._shot.kick_name))

        planned, around = self._quantities(self._planned), list(map(at, self._belief.around()))
        values, found = at(self._belief.values), {}
        unknown = {"gain": 0.25 * planned["gain"], "phase": np.pi / 3**0.5}
        for name, value in values.items():
            if name in ("chromatic_spread", "damping_time") and name not in self._told:
                continue
            error = float(np.linalg.norm([each[name] - value for each in around]))
            if name not in self._told and not (self.decays and error):
                value, error = planned[name], unknown.get(name, 0.4 * abs(planned[name]))
            elif not self.decays:
                error = float(np.hypot(error, self._ring.tune_shift / 2))
            interval = [value - _INTERVAL * error, value + _INTERVAL * error]
            found[name] = {"value": value, "error": error, "interval": interval}
            found[name] |= {"planned": planned[name], "unit": _UNITS.get(name, "1")}
            found[name] |= {"told": name in self._told, "explains": self._shares[1].get(name)}
        return found

    def _figure(self, v: Variation) -> float:
        watcher, pulse, shot = self._watcher, self._shot.subject.pulse, self._shot
        v = v._replace(kick=0.0) if watcher.is_test_kick else v
        course = planned_course(watcher, self.variation, pulse)
        if self._is_driven and watcher.is_charged and self._ring.delay is None:
            own, course = shot.setting(self._belief.values)
            v = v._replace(phase=own.phase, bunch_phase=own.bunch_phase)
        trace = watcher.follow(v, course, pulse)
        start = Coordinates.of(np.sqrt(2 * trace.before))._replace(weight=watcher.weights(course))
        outcome = outcome_of(
            start, End(trace.after, np.zeros(start.size, int)), 1, self._simulation.inputs
        )
        return self._simulation.goal.figure(outcome).value

    @cached_property
    def _shares(self) -> tuple[tuple[float, float], dict[str, float]]:
        """The figure as planned and as fitted, and what each difference adds to it.

        That is the mean of what it adds alone and what it adds last. The rest is shared evenly.
        """
        planned, real, shares = self._planned, self.variation, {}
        ends = self._figure(planned), self._figure(real)
        for name, fields in _CAUSES.items():
            alone = planned._replace(**{each: getattr(real, each) for each in fields})
            if alone != planned:
                without = real._replace(**{each: getattr(planned, each) for each in fields})
                shares[name] = (self._figure(alone) - ends[0] + ends[1] - self._figure(without)) / 2
        rest, total = ends[1] - ends[0] - sum(shares.values()), sum(map(abs, shares.values()))
        return ends, {name: x + rest * abs(x) / (total or 1) for name, x in shares.items()}

    @property
    def doubts(self) -> list[str]:
        found = [] if self.decays else ["the real detuning, which the record does not tell"]
        if self.decays and self._found.rivals:
            found.append("the real cause of the decay, which the record does not tell")
        if self.variation.damping and self._ring.delay is None:
            found.append("the damper before the pulse, which only a delay would track")
        return found

    def summary(self) -> dict[str, Any]:
        values, (planned, real) = self._belief.values, self._shares[0]
        records = [
            {"source": x.signal.source, "kick_turn": x.signal.kick, "tune": x.signal.tune}
            | {"pulse_turn": self._start(x), "half_life_turns": x.signal.half_life}
            | {"pickups": list(x.signal.pickups)}
            for x in self._evidence.takes
        ]
        found = {"records": records, "planned_figure": planned, "figure": real}
        found |= {"misfit": self._found.fit.misfit, "rivals": list(self._found.rivals)}
        return found | {"profiles": self._profiles(values)}

    def _start(self, take: Take) -> int | None:
        late = self._belief.values.get(f"start {take.number}", 0.0)
        return None if take.start is None else round(take.start + late)

    def findings(self) -> Rows:
        for take in self._evidence.takes:
            signal, start = take.signal, self._start(take)
            pulse = "no pulse" if start is None else f"the pulse from turn {start:,}"
            yield "Record", f"{signal.source} {signal.description}. It holds {pulse}."
            yield from (("  note", each) for each in signal.notes)
        (planned, real), name = self._shares[0], self._simulation.goal.figure_name
        did = "reached" if self._is_driven else "would reach"
        yield (
            "The shot",
            f"{did} a {name} of {real:.3f} in the fitted model, for {planned:.3f} as planned",
        )
        yield "  misfit", f"{self._found.fit.misfit:.0%} of the signal, beyond its noise"
        causes = sorted(_CAUSES.keys() & self._told, key=lambda x: (-self._shares[1].get(x, 0), x))
        for each in causes:
            yield (
                f"  {each.replace('_', ' ')}".replace("chromatic spread", "Q′σδ"),
                self._difference(each),
            )
        yield from self._profile_rows()
        yield from (("Left open", each) for each in self._open())

    def _difference(self, name: str) -> str:
        value, error, _, planned, *_, share = self.fitted[name].values()
        unit, change = _UNITS.get(name, ""), value - planned
        digits = int(np.clip(1 - np.floor(np.log10(error or 1e-9)), 0, 9))
        text = f"{value:.{digits}f} ± {error:.{digits}f} {unit}".strip()
        if name in ("kick", "emittance"):
            text = f"{show(value, unit)} ± {error / value:.1%}"
        if not np.isfinite(planned):
            said = "where the plan has no damper"
        elif abs(change) < _INTERVAL * error:
            said = "as planned within its error"
        else:
            is_sum = name in ("tune", "phase", "chromatic_spread")
            size = f"{abs(change):.2g}" if is_sum else f"{abs(change / planned):.0%}"
            is_more = change > 0 if is_sum else value / planned > 1
            said = f"{size} {'more' if is_more else 'less'} than planned"
            said = said if is_sum or value * planned > 0 else "of the other sign than planned"
        goal = self._simulation.goal.figure_name
        return f"{text}, {said}" + (f"; it adds {share:+.3f} to the {goal}" if share else "")

    def _open(self) -> Iterator[str]:
        half = "A second kick of half the size"
        if not self.decays:
            yield (
                "The signal hardly decays, so it tells the tune and no detuning. Only the tune is "
                "corrected. A longer record, or a larger kick, would tell the rest."
            )
        elif rivals := self._found.rivals:
            others = " or ".join(rivals)
            seen = (
                x.evidence.subject.variation(x.belief.values, "").detuning for x in rivals.values()
            )
            detunings = " or ".join(f"{x * self._ring.omega2 / (2 * np.pi):,.0f}" for x in seen)
            yield (
                f"The fit explains the decay by {self._found.cause}, and cannot tell that apart from "
                f"{others}, with a detuning of {detunings} per metre. {half} would settle it, "
                "since only a detuning's decay and tune depend on the kick."
            )
        if self.decays and not self._is_driven and not self._watcher.spread:
            yield "The plan's beam has no momentum_spread, so no chromatic spread was tried."
        if self.decays and "emittance" in self._told and abs(self._correlation) > 0.9:
            yield (
                "A larger detuning and a smaller emittance decay alike, so their errors go together. "
                + (
                    "A profile from before the kick"
                    if self._is_driven
                    else f"{half}, or the pulse's record,"
                )
                + " would part them."
            )
        if self.decays and "kick" not in self._told:
            yield (
                "No pickup's scale is known, so the beam's amplitude is taken to be the plan's. The "
                "detuning, emittance and gain share that doubt, and the next pulse does not. A "
                "stated unit and place (pickup_at), or a profile, would settle it."
            )
        if self._is_test and not self._watcher.is_test_kick:
            yield "This kick is far from the plan's and is taken for a test, so the plan's is kept."
        if not self._is_driven:
            yield "The dipole's gain and phase are taken as planned; a record of the pulse tells them."
        elif "phase" not in self._told:
            yield "The drive's phase is not told, and does not matter to a pulse that is not locked."

    @property
    def _correlation(self) -> float:
        """Of the tune shift and the beam's relative width, which no pickup's scale changes."""
        rows = [
            self._shot.subject.variation(x, self._shot.kick_name)
            for x in (self._belief.values, *self._belief.around())
        ]
        logs = np.log(
            [[abs(v.detuning) * (v.kick or 1) ** 2, v.emittance / (v.kick or 1) ** 2] for v in rows]
        )
        moves = logs[1:] - logs[0]
        return float(moves[:, 0] @ moves[:, 1] / np.prod(np.linalg.norm(moves, axis=0)))

    def _profiles(self, values: Values) -> list[dict[str, Any]]:
        """The geometric emittances [m] that they measure, and those of the plan."""
        if not self._evidence.profiles:
            return []
        monitor, found = self._evidence.monitor, []
        blur = (monitor.dispersion * self._watcher.spread) ** 2
        own = {k: x for k, x in values.items() if k.startswith(("phase ", "bunch", "start"))}
        planned, fitted = (self._evidence.moments(x) for x in (own, values | {"width": 0}))
        for each in self._evidence.profiles:
            moments = each.moments_in_metres, planned[each.stage], fitted[each.stage]
            sizes = [(np.exp(x[0]) - blur) / monitor.beta for x in moments]
            error = each.errors[0] * np.exp(moments[0][0]) / monitor.beta
            found.append({"source": each.source, "stage": each.stage, "error": error})
            found[-1] |= dict(zip(("emittance", "planned", "fitted"), sizes, strict=True))
            if each.stage == "after":
                before = [(np.exp(x["before"][0]) - blur) / monitor.beta for x in (fitted, planned)]
                found[-1] |= {"ratio": sizes[0] / before[0], "planned_ratio": sizes[1] / before[1]}
        if earlier := [each["emittance"] for each in found if each["stage"] == "before"]:
            for one in found:
                one |= {"ratio": one["emittance"] / np.mean(earlier)} if "ratio" in one else {}
        return found

    def _profile_rows(self) -> Rows:
        for each in self._profiles(self._belief.values):
            size = f"{show_emittance(self._ring, each['emittance'])}, ± {each['error'] / abs(each['emittance']):.0%}"
            text = f"{each['source']} is from {STAGES[each['stage']]}, at {self._evidence.monitor.name}"
            yield "Profile", text
            yield "  emittance", f"{size}, for {show(each['planned'], 'm')} as planned"
            if "ratio" in each:
                yield (
                    "  ratio",
                    f"{each['ratio']:.3f} measured, for {each['planned_ratio']:.3f} as planned",
                )

    def tables(self) -> dict[str, Columns]:
        """For each record, its signal and the two models', in metres at the plan's pickup."""
        values, found = self._belief.values, {}
        own = {k: x for k, x in values.items() if k.startswith(("phase ", "bunch", "start"))}
        for take in self._evidence.takes:
            width, root = (
                -(-len(take.rows) // _POINTS),
                self._simulation.instruments.pickup.beta**0.5,
            )
            rows = take.rows[: len(take.rows) // width * width]
            planned = self._watcher.follow(
                self._planned._replace(phase=take.setting(own)[0].phase),
                take.setting(own)[1],
                take.subject.pulse,
            )
            curves = {"measured": take.fine[rows] / take.scale(values)}
            curves |= {
                "planned": take.modelled(planned, rows),
                "fitted": take.modelled(take.trace(values), rows),
            }
            table = {"turn": take.signal.turns[rows].reshape(-1, width).mean(axis=1)}
            for name, curve in curves.items():
                curve = root * curve.reshape(-1, width).mean(axis=1)
                table |= {
                    f"{name}_amplitude_m": np.abs(curve),
                    f"{name}_phase_rad": np.angle(curve),
                }
            found[f"shot_{take.number + 1}"] = table
        return found
