"""What slicing changes in each real ring, with Ω₂ measured thick and thin at the beam's action."""

import numpy as np
import xtrack as xt

import nlcool_xsuite as nc
from nlcool_xsuite.ring.places import Place

from .rings import REAL_RINGS, ring_study, thick_line


def character(line: xt.Line, at: Place, action: float) -> np.ndarray:
    twiss, ring = line.twiss4d(), nc.characterize(line, action, at=at)
    return np.array([twiss.qx, twiss.qy, twiss.dqx, twiss.dqy, ring.beta, ring.omega2])


def main() -> None:
    print("| ring | tunes | chromaticities | βx | Ω₂ in x |")
    for name in ("fodo", *REAL_RINGS):
        study = ring_study(name)
        line, action = thick_line(study), study.action or 1e-5
        thick = character(line, study.at, action)
        moved = np.abs(character(line, nc.make_thin(line, study.at), action) - thick)
        beta, omega2 = moved[4:] / np.abs(thick[4:])
        print(
            f"| {name} | {moved[:2].max():.0e} | {moved[2:4].max():.3f} | {beta:.2%} "
            f"| {omega2:.1%} |",
            flush=True,
        )


def exported() -> None:
    """A waveform that was made for the slices, played by a stock Exciter in the thick ring."""
    result = nc.run_study(ring_study("fodo", particles=16, t1=10_000))
    line, beam = nc.load_line("fodo"), result.before.copy()
    before = nc.mean_action(line, beam)
    line.insert("exciter", result.waveform.exciter(bunch_length=20.0), at=0, with_progress=False)
    nc.track(line, beam, result.schedule.num_turns)
    print(f"reported {result.cooling_ratio:.4f}, thick {nc.mean_action(line, beam) / before:.4f}")


if __name__ == "__main__":
    main()
    exported()
