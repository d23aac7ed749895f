"""Whether to believe a result. `judge` is a pure function of what was tracked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ..beams.bounds import CONFIDENCE, Measured

UNSEEN_LOSS = 0.01
"""Where nothing may be lost, the sample must be large enough to show a loss of this share."""

_GROWTHS = 1.05 ** np.arange(1, 300)


class Status(StrEnum):
    """From the best to the worst."""

    VERIFIED = auto()
    UNVERIFIED = auto()
    FAILS = auto()


class Fault(StrEnum):
    """Why a result fails. An undriven fault is the beam's own, whatever the dipole does."""

    KICKER = auto()
    DRIVEN_PROBE = auto()
    UNDRIVEN_PROBE = auto()
    DRIVEN_LOSSES = auto()
    UNDRIVEN_LOSSES = auto()
    OUT_OF_RANGE = auto()
    NO_GAIN = auto()
    CORE_LOST = auto()
    CORE_GROWTH = auto()
    LOSS_RATE = auto()
    UNSTABLE = auto()
    WORSE_THAN_MODEL = auto()  # Only stored results have this one.


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str
    fault: Fault | None = None
    """What is broken, or else what is most in doubt."""
    particles_needed: int | None = None
    """The size of sample that would settle it, if its size is all that is in the way."""
    cause: str = field(default="", compare=False)
    """The reason without its advice."""
    excess: float = field(default=0.0, compare=False)
    """Of a failure: the largest share of its limit that a figure takes."""

    def as_details(self) -> dict[str, Any]:
        shown = {"verdict": str(self.status), "verdict_reason": self.reason}
        name = "fault" if self.status == Status.FAILS else "doubt"
        more = {name: self.fault and str(self.fault), "particles_needed": self.particles_needed}
        return shown | {key: value for key, value in more.items() if value}

    @staticmethod
    def from_details(details: dict[str, Any]) -> "Verdict":
        fault, needed = details.get("fault", details.get("doubt")), details.get("particles_needed")
        status, reason = Status(details["verdict"]), details["verdict_reason"]
        return Verdict(status, reason, fault and Fault(fault), needed)


class Check(NamedTuple):
    """A figure that must be below a limit."""

    name: str
    found: Measured
    limit: float
    fault: Fault
    complaint: str
    """The reason to give if it is not."""
    slack: float = 0.0
    """It also counts as broken if it is shown to be no further below the limit than this."""
    remedy: str = ""

    def holds(self, confidence: float = CONFIDENCE, growth: float = 1.0) -> bool:
        return self.found.upper(confidence, growth) < self.limit

    def is_broken(self, confidence: float = CONFIDENCE, growth: float = 1.0) -> bool:
        is_near = self.found.lower(confidence, growth) > self.limit - self.slack
        return is_near and not self.holds(min(confidence, CONFIDENCE), growth)

    def is_settled(self, confidence: float = CONFIDENCE, growth: float = 1.0) -> bool:
        return self.holds(confidence, growth) or self.is_broken(confidence, growth)


class Loss(NamedTuple):
    """What one run lost but did not collimate, and how much of it is lost with no drive too."""

    share: Measured
    number: int
    undriven: int
    complaint: str
    remedy: str = ""


class Evidence(NamedTuple):
    particles: int
    losses: Sequence[Loss]
    """In the machine as it is meant to be, and then in the worst ones within the stated errors."""
    checks: Sequence[Check]
    """The gain and the goal's limits, in all of those."""
    max_lost: float | None = None
    model: str = ""
    """The reduced model, if that is all that ran."""
    objection: Verdict | None = None
    """A limit of the kicker that is broken, or what a probe of the line ran into."""
    neglected: Sequence[str] = ()
    """What bears on the answer, and is not in the line that was tracked."""
    mapped: int = 0
    """The particles that went through maps. The others met every element."""


def judge(evidence: Evidence, confidence: float = CONFIDENCE) -> Verdict:
    if evidence.objection:
        return evidence.objection
    checks = _all(evidence)
    if broken := next((each for each in checks if each.is_broken(confidence)), None):
        shares = [x.found.value / x.limit for x in checks if x.limit > 0 and x.found.error > 0]
        return failure(broken.fault, broken.complaint, broken.remedy, max(shares, default=0))
    if evidence.model:
        reason = f"the figures are the {evidence.model} model's. A probe of the line met no harm"
        return Verdict(Status.UNVERIFIED, reason)
    tracking = f"element-by-element tracking of {evidence.particles:,} particles"
    if evidence.mapped:
        tracking = f"tracking of {evidence.particles:,} particles ({evidence.mapped:,} through maps"
        exposed = evidence.particles - evidence.mapped
        tracking += f", and the {exposed:,} most exposed through every element)" if exposed else ")"
    if evidence.neglected:
        reason = f"{tracking} shows no fault, but it leaves out {' and '.join(evidence.neglected)}"
        return Verdict(Status.UNVERIFIED, reason)
    if unsettled := [each for each in checks if not each.holds(confidence)]:
        check = max(unsettled, key=lambda each: _growth(each, confidence))
        needed = int(np.ceil(evidence.particles * _growth(check, confidence)))
        cause = (
            f"{tracking} leaves it open whether {check.name} is below {check.limit:g}: it is "
            f"{check.found.value:.2g}, and may be {check.found.upper(confidence):.2g}"
        )
        reason = f"{cause}. About {needed:,} particles would settle that"
        return Verdict(Status.UNVERIFIED, reason, check.fault, needed, cause)
    bound = max(loss.share.upper() for loss in evidence.losses)
    reason = f"{tracking} shows the goal met, with unwanted losses below {100 * bound:.2g} %"
    return Verdict(Status.VERIFIED, reason)


def stands(evidence: Evidence, margin: float) -> bool:
    """Whether every figure is within its limit, by so many standard errors."""
    found = [(x.found.value, np.nan_to_num(x.found.error), x.limit) for x in _all(evidence)]
    return all(value + margin * error < limit for value, error, limit in found)


def _all(evidence: Evidence) -> list[Check]:
    return [*(each for loss in evidence.losses for each in _of(loss, evidence)), *evidence.checks]


def failure(fault: Fault, cause: str, remedy: str, excess: float = 0) -> Verdict:
    return Verdict(Status.FAILS, f"{cause}; {remedy}", fault, None, cause, excess)


def _of(loss: Loss, evidence: Evidence) -> list[Check]:
    """The bound on all losses. With no `max_lost`, the drive may also cause none at all."""
    driven = Fault.OUT_OF_RANGE if evidence.model else Fault.DRIVEN_LOSSES
    fault = Fault.UNDRIVEN_LOSSES if 2 * loss.undriven > loss.number else driven
    limit, caused = evidence.max_lost or UNSEEN_LOSS, Measured(loss.number - loss.undriven, 0.0)
    words = loss.complaint, 0.0, loss.remedy
    bounded = Check("the share that is lost", loss.share, limit, fault, *words)
    none = Check("the drive's losses", caused, 0.5, driven, *words)
    return [bounded] if evidence.max_lost else [bounded, none]


def _growth(check: Check, confidence: float) -> float:
    """By how much the sample must grow to settle a check. One with no figure asks for double."""
    if np.isnan([check.found.value, check.found.error]).any():
        return 2.0
    return float(next((x for x in _GROWTHS if check.is_settled(confidence, x)), _GROWTHS[-1]))
