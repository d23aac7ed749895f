"""The package's xtrack elements. Importing them teaches Xsuite to load and to cache them."""

from ..backend import compiling
from .cooling_dipole import CoolingDipole
from .simple_ring import SimpleRing, simple_ring
from .trombone import Trombone
from .tune_modulator import TuneModulator
from .turn_map import OneTurnMap, one_turn_map

compiling.register_elements(CoolingDipole, OneTurnMap, SimpleRing, Trombone, TuneModulator)

__all__ = [
    "CoolingDipole",
    "OneTurnMap",
    "SimpleRing",
    "Trombone",
    "TuneModulator",
    "one_turn_map",
    "simple_ring",
]
