"""The package's xtrack elements. Importing them teaches Xsuite to load and to cache them."""

from ..backend import compiling
from .cooling_dipole import CoolingDipole
from .turn_map import OneTurnMap, one_turn_map

compiling.register_elements(CoolingDipole, OneTurnMap)

__all__ = ["CoolingDipole", "OneTurnMap", "one_turn_map"]
