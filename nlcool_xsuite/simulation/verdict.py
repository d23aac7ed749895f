"""Whether to believe a result."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any, NamedTuple

_AGREEMENT = 0.01


class Status(StrEnum):
    """From the best to the worst."""

    VERIFIED = auto()
    UNVERIFIED = auto()
    FAILS = auto()


class Fault(StrEnum):
    """Why a result fails. An undriven fault is the beam's own, whatever the dipole does."""

    DRIVEN_PROBE = auto()
    UNDRIVEN_PROBE = auto()
    DRIVEN_LOSSES = auto()
    UNDRIVEN_LOSSES = auto()
    OUT_OF_RANGE = auto()
    NO_GAIN = auto()
    CORE_LOST = auto()
    CORE_GROWTH = auto()
    LOSS_RATE = auto()
    WORSE_THAN_MODEL = auto()


@dataclass(frozen=True)
class Verdict:
    status: Status
    reason: str
    fault: Fault | None = None

    def as_details(self) -> dict[str, Any]:
        shown = {"verdict": str(self.status), "verdict_reason": self.reason}
        return shown | ({"fault": str(self.fault)} if self.fault else {})

    @staticmethod
    def from_details(details: dict[str, Any]) -> "Verdict":
        fault = details.get("fault")
        return Verdict(
            Status(details["verdict"]), details["verdict_reason"], fault and Fault(fault)
        )


class Evidence(NamedTuple):
    model: str
    failure: tuple[Fault, str] | None
    no_model: str
    gap: tuple[str, float, float] | None
    """Both figures in words, tracking's less the model's, and the noise in that."""
    left_out: list[str]
    neglected: list[str]


def judge(evidence: Evidence) -> Verdict:
    if evidence.failure:
        return Verdict(Status.FAILS, evidence.failure[1], evidence.failure[0])
    if evidence.no_model:
        reason = f"tracking lost nothing, but no model checks it: {evidence.no_model}"
        return Verdict(Status.UNVERIFIED, reason)
    if not evidence.gap:
        reason = (
            f"the figures are the {evidence.model} model's. A short probe of the line met no harm"
        )
        return Verdict(Status.UNVERIFIED, reason)
    values, difference, noise = evidence.gap
    if abs(difference) <= max(_AGREEMENT, noise):
        reason = "element-by-element tracking lost nothing unasked" + f", and the {values}" * bool(
            difference
        )
        if evidence.neglected:
            return Verdict(
                Status.UNVERIFIED, f"{reason}, but it leaves out {' and '.join(evidence.neglected)}"
            )
        return Verdict(Status.VERIFIED, reason)
    if difference < 0:
        return Verdict(Status.UNVERIFIED, f"the {values}, which is better than can be explained")
    cause = " and ".join(evidence.left_out) or "the ring's own resonances"
    remedy = (
        "shorten the schedule" if evidence.left_out else "move the tunes, or lower the detuning"
    )
    reason = f"the {values}, which leaves out {cause}; {remedy}"
    return Verdict(Status.FAILS, reason, Fault.WORSE_THAN_MODEL)
