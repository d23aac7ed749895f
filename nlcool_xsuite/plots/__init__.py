"""Plots. Those of one panel take Matplotlib axes, or make their own, and return them."""

from .animation import animate
from .figures import (
    cleaning_overview,
    delay_figure,
    overview,
    settings_figure,
    shot_figure,
    tolerance_figure,
    trade_figure,
)
from .halo import loss_rate, removed_share, tail_population
from .instruments import centroid, profile, waveform
from .panels import action_history, cooling_well, phase_portrait, schedule, snapshot, tolerance
from .tunes import tune_diagram

__all__ = [
    "action_history",
    "animate",
    "centroid",
    "cleaning_overview",
    "cooling_well",
    "delay_figure",
    "loss_rate",
    "overview",
    "phase_portrait",
    "profile",
    "removed_share",
    "schedule",
    "settings_figure",
    "shot_figure",
    "snapshot",
    "tail_population",
    "tolerance",
    "tolerance_figure",
    "trade_figure",
    "tune_diagram",
    "waveform",
]
