"""The cost of a schedule."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats
from ..drive.schedule import Schedule
from .tolerance import Errors, Trial

FAILURE = 10.0
"""Added for any loss, so that a schedule that loses a particle is worse than all that do not."""


def costs(trial: Trial, schedules: Sequence[Schedule], machines: Sequence[Errors]) -> Floats:
    """The worst cooling ratio of each schedule over these machines."""
    ratios, lost = trial.score(
        [(schedule, errors) for schedule in schedules for errors in machines]
    )
    cost = np.minimum(np.nan_to_num(ratios, nan=FAILURE), FAILURE)
    cost += np.where(lost > 0, FAILURE * (1 + lost), 0.0)
    return cost.reshape(len(schedules), len(machines)).max(axis=1)
