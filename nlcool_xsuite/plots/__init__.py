"""Plots. Those of one panel take Matplotlib axes, or make their own, and return them."""

from .animation import animate
from .figures import overview, tolerance_figure
from .panels import (
    action_history,
    cooling_well,
    phase_portrait,
    schedule,
    snapshot,
    tolerance,
)

__all__ = [
    "action_history",
    "animate",
    "cooling_well",
    "overview",
    "phase_portrait",
    "schedule",
    "snapshot",
    "tolerance",
    "tolerance_figure",
]
