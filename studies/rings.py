"""The real rings of the studies and tests. Their files are in the folder NLCOOL_LATTICES."""

import os
from pathlib import Path
from typing import Any

import nlcool_xsuite as nc

_RINGS: dict[str, dict[str, Any]] = {
    "pimms": {
        "lattice": ["pimms/PIMMS.seq", "pimms/pimms_optics.str"],
        "set": {"kse1": 8, "kse2": 8},
        **{"particle": "proton", "p0c": 644.4e6, "at": "extr_septum", "action": 1e-5},
    },
    "sps": {
        "lattice": ["sps/sps.seq", "sps/lhc_q20.str"],
        **{"particle": "proton", "p0c": 26e9, "at": "begi.10010", "action": 5e-6},
    },
    "elena": {
        "lattice": ["elena/elena.seq", "elena/highenergy.str"],
        "line": "elena",
        "set": {"beam_p_gev_c": 0.1, "lnr_ksf": 30},
        **{"particle": "antiproton", "p0c": 100e6, "at": "lnr.begin", "action": 2e-5},
    },
}


def have_real_rings() -> bool:
    return Path(os.environ.get("NLCOOL_LATTICES", "missing"), "pimms").is_dir()


def ring_study(name: str, **changes: Any) -> nc.Study:
    """A study of "pimms", "sps" or "elena" in thin slices, or of a built-in ring."""
    if name not in _RINGS:
        return nc.Study.of({"lattice": name}).updated(changes)
    if not have_real_rings():
        raise SystemExit("Set NLCOOL_LATTICES to the folder that holds pimms/, sps/ and elena/.")
    files = [str(Path(os.environ["NLCOOL_LATTICES"], each)) for each in _RINGS[name]["lattice"]]
    return nc.Study.of(_RINGS[name] | {"lattice": files, "thin": True}).updated(changes)
