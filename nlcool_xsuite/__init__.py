"""Cool an annular beam with a swept AC dipole, in Xsuite.

What is named here, in `theory` and in `plots` is the public interface. The rest may change.
"""

import importlib
import importlib.metadata
from typing import Any

from . import theory
from .base.exceptions import BackendError, CoolingError, FileError, InputError, NlcoolError
from .beams.kinds import Beam, annulus, circle, kicked_gaussian
from .beams.outcome import Collimation
from .designer.attempts import Design
from .designer.design import design
from .designer.tolerance import tolerances
from .drive.plan import Plan
from .drive.protocols import ProtocolA, ProtocolB, ProtocolC
from .drive.schedule import Schedule
from .drive.sweeping import ProtocolH
from .drive.tune_curve import TuneCurve
from .elements import CoolingDipole, OneTurnMap, one_turn_map, simple_ring
from .files.checkpoint import Checkpoint
from .files.lattices import load_line
from .files.measurements import load_detuning
from .files.particles import load_particles
from .files.results import load_result, save_result
from .files.schedules import load_plan, load_schedule, save_schedule
from .ring.installing import install
from .ring.measuring import Ring, characterize
from .ring.optics import mean_action
from .ring.thin import make_thin
from .ring.waveform import Waveform
from .scan.run import run_scan
from .scan.table import load_scan
from .simulation.result import Result
from .simulation.simulation import Simulation
from .study.file import load_study
from .study.inspecting import inspect_study
from .study.jobs import run_study
from .study.keys import Study
from .study.shooting import shot
from .tracking.errors import Errors
from .tracking.track import track

__version__ = importlib.metadata.version(__name__)

__all__ = [
    "BackendError",
    "Beam",
    "Checkpoint",
    "Collimation",
    "CoolingDipole",
    "CoolingError",
    "Design",
    "Errors",
    "FileError",
    "InputError",
    "NlcoolError",
    "OneTurnMap",
    "Plan",
    "ProtocolA",
    "ProtocolB",
    "ProtocolC",
    "ProtocolH",
    "Result",
    "Ring",
    "Schedule",
    "Simulation",
    "Study",
    "TuneCurve",
    "Waveform",
    "annulus",
    "characterize",
    "circle",
    "design",
    "inspect_study",
    "install",
    "kicked_gaussian",
    "load_detuning",
    "load_line",
    "load_particles",
    "load_plan",
    "load_result",
    "load_scan",
    "load_schedule",
    "load_study",
    "make_thin",
    "mean_action",
    "one_turn_map",
    "run_scan",
    "run_study",
    "save_result",
    "save_schedule",
    "shot",
    "simple_ring",
    "theory",
    "tolerances",
    "track",
]


def __getattr__(name: str) -> Any:
    """`nc.plots`, without the wait for Matplotlib on every import."""
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
