"""Cool an annular beam with a swept AC dipole, in Xsuite.

What is named here, in `theory` and in `plots` is the public interface. The rest may change.
"""

import importlib
import importlib.metadata
from typing import Any

from . import theory
from .beams import Beam, annulus, circle, kicked_gaussian
from .designer.design import Design, design
from .elements import CoolingDipole, OneTurnMap, one_turn_map
from .errors import BackendError, CoolingError, FileError, InputError, NlcoolError
from .files.checkpoint import Checkpoint
from .files.lattices import load_line
from .files.particles import load_particles
from .files.results import load_result, save_result
from .files.schedules import load_schedule, save_schedule
from .files.studies import load_study
from .installation import install
from .jobs import run_study
from .lattice.thin import make_thin
from .optics import mean_action
from .protocols import ProtocolA, ProtocolB, ProtocolC
from .result import Result
from .ring import Ring, characterize
from .scan.run import run_scan
from .scan.table import load_scan
from .schedule import Schedule
from .simulation import Simulation
from .study import Study
from .tolerance import Errors, tolerances
from .tracking.track import track
from .waveform import Waveform

__version__ = importlib.metadata.version(__name__)

__all__ = [
    "BackendError",
    "Beam",
    "Checkpoint",
    "CoolingDipole",
    "CoolingError",
    "Design",
    "Errors",
    "FileError",
    "InputError",
    "NlcoolError",
    "OneTurnMap",
    "ProtocolA",
    "ProtocolB",
    "ProtocolC",
    "Result",
    "Ring",
    "Schedule",
    "Simulation",
    "Study",
    "Waveform",
    "annulus",
    "characterize",
    "circle",
    "design",
    "install",
    "kicked_gaussian",
    "load_line",
    "load_particles",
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
    "theory",
    "tolerances",
    "track",
]


def __getattr__(name: str) -> Any:
    """`nc.plots`, without the wait for Matplotlib on every import."""
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
