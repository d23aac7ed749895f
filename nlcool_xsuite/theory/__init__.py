"""Adiabatic theory of the averaged Hamiltonian H = (X² + Y²)² − λ(X² + Y²) + μX.

It follows "Nonlinear cooling of an annular beam distribution" by A. Bazzani, F. Capoani,
M. Giovannozzi and R. Tomás. Actions and λ are in m, and μ is in m^1.5. Arguments broadcast.
"""

from .closed_forms import (
    capture_lambda,
    protocol_a_action,
    protocol_a_optimum,
    protocol_b_action,
    protocol_b_range,
    protocol_b_transport,
    protocol_c_action,
    protocol_c_parameters,
)
from .crossing import capture_probabilities, cooling_range, final_action
from .detuning import flow_detuning, map_detuning
from .displacement import displaced_action, displacement, island_mu
from .liouville import kicked_actions, kicked_floor, liouville_floor
from .orbits import Region, adiabatic_invariant, hamiltonian, region
from .separatrix import area_derivatives, areas, critical_mu, fixed_points, separatrix

__all__ = [
    "Region",
    "adiabatic_invariant",
    "area_derivatives",
    "areas",
    "capture_lambda",
    "capture_probabilities",
    "cooling_range",
    "critical_mu",
    "displaced_action",
    "displacement",
    "final_action",
    "fixed_points",
    "flow_detuning",
    "hamiltonian",
    "island_mu",
    "kicked_actions",
    "kicked_floor",
    "liouville_floor",
    "map_detuning",
    "protocol_a_action",
    "protocol_a_optimum",
    "protocol_b_action",
    "protocol_b_range",
    "protocol_b_transport",
    "protocol_c_action",
    "protocol_c_parameters",
    "region",
    "separatrix",
]
