"""Reference particles by name, ions in any charge state among them."""

import re
from contextlib import suppress
from typing import Any

import xtrack as xt
from scipy.constants import physical_constants

from ..base.exceptions import InputError

_ELECTRON = physical_constants["electron mass energy equivalent in MeV"][0] * 1e6
_ION = re.compile(
    r"(?P<before>\d+)?(?P<symbol>[A-Za-z]{1,2})(?:-?(?P<after>\d+)[\s^_])?(?P<n>\d*)(?P<sign>[-+])"
)
_USUAL_ISOTOPES = {
    **{"H": 1, "D": 2, "He": 4, "Li": 7, "B": 11, "C": 12, "N": 14, "O": 16, "Ne": 20, "Mg": 24},
    **{"Ar": 40, "Ca": 40, "Fe": 56, "Ni": 58, "Kr": 84, "In": 115, "Xe": 129, "Au": 197},
    **{"Pb": 208, "Bi": 209, "U": 238},
}


def reference_particle(name: str, p0c: float) -> xt.Particles:
    """For a name such as proton, Pb208 (a bare nucleus), Pb54+, 207Pb54+ or H-."""
    if (ion := _ION.fullmatch(name.strip())) and ion["symbol"].lower() not in ("e", "mu", "pi"):
        mass, charge = _ion(name, ion)
        return xt.Particles(mass0=mass, q0=charge, p0c=p0c)
    for spelling in (name, name.lower(), name.capitalize()):
        with suppress(ValueError, KeyError, NotImplementedError):
            return xt.Particles(spelling, p0c=p0c)
    raise _unknown(name)


def _ion(name: str, parts: re.Match[str]) -> tuple[float, int]:
    symbol = parts["symbol"].capitalize()
    nucleons = int(parts["before"] or parts["after"] or _USUAL_ISOTOPES.get(symbol, 0))
    charge = int(parts["sign"] + (parts["n"] or "1"))
    nucleus = {"H1": "proton", "D2": "deuteron"}.get(f"{symbol}{nucleons}", f"{symbol}{nucleons}")
    try:
        bare = xt.Particles(nucleus, p0c=1.0)
    except (ValueError, KeyError, NotImplementedError):
        raise _unknown(name) from None
    if not charge or charge > bare.q0:
        raise InputError(f"{name} has the charge {charge}, and {symbol} has {bare.q0:g} protons")
    return bare.mass0 + (bare.q0 - charge) * _ELECTRON, charge


def _unknown(name: str) -> InputError:
    return InputError(
        f"unknown particle {name!r}; use a name such as proton, antiproton, H-, Pb208 for a bare "
        "nucleus, or Pb54+ and 207Pb54+ for a charge state"
    )


def with_species(stored: Any, particle: str | None, p0c: float | None) -> xt.Particles:
    """A line's reference particle, with the user's species or momentum in place of its own."""
    if p0c is None and stored is None:
        raise InputError("the lattice has no reference particle; give --particle and --p0c (in eV)")
    p0c = p0c or float(stored.p0c[0])
    if particle is None and stored is not None:
        ratios = {key: float(getattr(stored, key)[0]) for key in ("mass_ratio", "charge_ratio")}
        return xt.Particles(mass0=stored.mass0, q0=stored.q0, p0c=p0c, delta=0, **ratios)
    return reference_particle(particle or "proton", p0c)
