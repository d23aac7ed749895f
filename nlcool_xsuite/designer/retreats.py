"""When a design fails its check: a more careful task, if one could mend the fault."""

from dataclasses import replace
from typing import NamedTuple

from ..simulation.result import Result
from ..simulation.verdict import Fault
from .limiting import Task

_SAFETY = 0.9
"""The next design stays within this share of the action at which a probe met harm."""
_WEAKER = 0.6
"""And takes this share of the peak kick with which tracking lost particles."""


class Retreat(NamedTuple):
    task: Task
    message: str


def retreat(task: Task, failed: Result) -> Retreat | None:
    simulation, fault = task.simulation, failed.details.get("fault")
    if fault in (Fault.CORE_LOST, Fault.CORE_GROWTH):
        task, change = replace(task, caution=task.caution + 1), "keeps further from the core"
    elif fault == Fault.DRIVEN_LOSSES:
        kick = _WEAKER * failed.drive.peak_kick
        task = replace(task, budget=replace(task.budget, max_kick=kick))
        change = f"kicks by at most {kick:.2g} rad"
    elif fault == Fault.DRIVEN_PROBE and simulation.fused.takes_ceiling:
        ceiling = _SAFETY * failed.details["probe"]["action"]
        if ceiling < 1.05 * simulation.true_actions[-1] or simulation.collimation:
            return None
        task = replace(task, simulation=simulation.varied(ceiling=ceiling))
        change = f"stays below the action {ceiling:.3g} m"
    else:
        return None
    cause = failed.details["verdict_reason"].split(";")[0]
    return Retreat(task, f"An earlier design was dropped, since {cause}. This one {change}.")
