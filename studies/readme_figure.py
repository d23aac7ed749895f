"""The README's picture, from the README's first command."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nlcool_xsuite as nc

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "idea.png"


def main() -> None:
    study = nc.Study.of({"lattice": "fodo", "kick": "10sigma", "nemitt": "0.2um", "delay": 500})
    result = nc.run_study(study, design=True)
    figure = Figure(figsize=(9, 2.9), dpi=100, layout="constrained")
    before, pulse, after = figure.subplots(1, 3, width_ratios=(1, 1.35, 1))
    for ax, points, title in (
        (before, result.points_before, "500 turns after the kick"),
        (after, result.points_after, f"emittance × {result.cooling_ratio:.2f}"),
    ):
        sigmas = points.conj() / np.sqrt(result.details["emittance"])
        ax.plot(sigmas.real, sigmas.imag, ".", markersize=2)
        ax.set(xlim=(-15, 15), ylim=(-15, 15), aspect="equal", title=title)
        ax.set(xlabel="x [σ]", ylabel="px [σ]")
    nc.plots.waveform(result, pulse).set_title("the designed pulse")
    figure.savefig(PICTURE)
    print(result)


if __name__ == "__main__":
    main()
