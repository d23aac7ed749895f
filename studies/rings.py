"""The rings of the studies and tests. The real ones' files are in the folder NLCOOL_LATTICES."""

import os
from pathlib import Path
from typing import Any

import xtrack as xt

import nlcool_xsuite as nc

_REAL: dict[str, dict[str, Any]] = {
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
    "ps": {
        "lattice": ["ps/ps.seq", "ps/ps_hs_sftpro.str"],
        "line": "ps",
        **{"particle": "proton", "p0c": 14e9, "action": 5.44e-6},
    },
    "leir": {
        "lattice": ["leir/leir_inj_nominal.beam", "leir/leir.seq", "leir/leir_inj_nominal.str"],
        "line": "leir",
        **{"set": {"brho": 1.138}, "action": 3.2e-5},
    },
    "psb": {
        "lattice": ["psb/psb.seq", "psb/psb_fb_lhc.str", "psb/rf.madx"],
        "line": "psb1",
        "set": {"kbr1onoh0": 10, "kbr1xnoh0": -0.378, "kbrqf": 0.7669},
        **{"particle": "proton", "p0c": 2.78e9, "action": 1.62e-5},
    },
    "lhc": {
        "lattice": ["lhc/lhc.seq", "lhc/injection_optics.madx"],
        "line": "lhcb1",
        "set": {"vrf400": 6, "lagrf400.b1": 0.5, "on_mo.b1": -0.1},
        **{"particle": "proton", "p0c": 450e9, "at": "mkqa.6l4.b1", "action": 9.36e-8},
    },
}
REAL_RINGS = tuple(_REAL)


def _simple(p0c: str, nemitt: str, spread: float, knobs: dict[str, float]) -> dict[str, Any]:
    both = knobs | {"bety": knobs["betx"], "det_yy": knobs["det_xx"], "dqy": knobs["dqx"]}
    return {
        "lattice": "simple",
        "set": both,
        "p0c": p0c,
        "nemitt": nemitt,
        "momentum_spread": spread,
    }


_SIMPLE = {
    "L": _simple(
        "450GeV",
        "2.5um",
        3e-4,
        {"circumference": 26658.883, "qx": 62.27, "qy": 60.295, "betx": 200, "det_xx": 1e4}
        | {"det_xy": -7e3, "dqx": 3, "qs": 5e-3, "slip_factor": 3.2e-4},
    ),
    "P": _simple(
        "14GeV",
        "2um",
        5e-4,
        {"circumference": 628.3185, "qx": 6.21, "qy": 6.30, "betx": 16, "det_xx": 300}
        | {"det_xy": -200, "dqx": 1, "qs": 5e-4, "slip_factor": 0.022},
    ),
    "B": _simple(
        "2.78GeV",
        "1.5um",
        8e-4,
        {"circumference": 157.08, "qx": 4.40, "qy": 4.45, "betx": 5.63, "det_xx": 48.2}
        | {"det_xy": -215, "dqx": -0.106, "ddqx": 78, "qs": 2.3e-4, "slip_factor": -0.0475},
    ),
}
_SIMPLE["P0"] = _SIMPLE["P"] | {"set": _SIMPLE["P"]["set"] | {"qy": 6.33, "dqx": 0, "dqy": 0}}
"""Like the LHC at injection, the PS, and the PS Booster. P0 is P with no chromaticity."""
HALO_KNOBS = {"det_xx": 4e4, "det_xy": -2.8e4}


def have_real_rings() -> bool:
    return Path(os.environ.get("NLCOOL_LATTICES", "missing"), "pimms").is_dir()


def ring_study(name: str, **changes: Any) -> nc.Study:
    """A study of one of `REAL_RINGS` in thin slices, of "L", "P" or "B", or of a built-in ring."""
    if name not in _REAL:
        return nc.Study.of(_SIMPLE.get(name, {"lattice": name})).updated(changes)
    if not have_real_rings():
        raise SystemExit(f"Set NLCOOL_LATTICES to the folder that holds {', '.join(_REAL)}.")
    files = [str(Path(os.environ["NLCOOL_LATTICES"], each)) for each in _REAL[name]["lattice"]]
    return nc.Study.of(_REAL[name] | {"lattice": files, "thin": True}).updated(changes)


def thick_line(study: nc.Study) -> xt.Line:
    beam: dict[str, Any] = {"particle": study.particle, "p0c": study.p0c}
    return nc.load_line(study.lattice, study.line, knobs=study.set, **beam)


def _kicked(emittance: float, spread: float) -> dict[str, Any]:
    sizes = {"emittance": emittance, "emittance_other": emittance, "momentum_spread": spread}
    return {"beam": "kicked", **sizes}


LHC_BEAM, PS_BEAM = _kicked(5.2e-9, 3e-4), _kicked(1.7e-7, 5e-4)
