"""What the figure scripts share: the three settings, batches of runs, and saving."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import nlcool_xsuite as nc

ACTION = 0.05

# The model, the beam, and the Ω₂ that the drive is made with: the paper's for the flow, and
# the normal form's for the map.
SETTINGS: dict[str, tuple[str, str, float]] = {
    "flow, circle (the paper)": ("flow", "circle", -0.3196),
    "map, circle": ("line", "circle", -0.2353),
    "map, annulus": ("line", "annulus", -0.2353),
}
PAPER, MAP_CIRCLE, MAP = SETTINGS
MARKERS = {PAPER: "o", MAP_CIRCLE: "+", MAP: "x"}


@dataclass(frozen=True)
class Job:
    """Where the figures go, and how much work goes into them."""

    out: Path
    quick: bool = False

    @property
    def particles(self) -> int:
        return 64 if self.quick else 342

    def turns(self, full: int) -> int:
        return full // 20 if self.quick else full

    def points(self, start: float, stop: float, full: int) -> np.ndarray:
        return np.linspace(start, stop, 2 if self.quick else full)

    def ratios(
        self, setting: str, schedules: Sequence[nc.Schedule], action: float = ACTION
    ) -> np.ndarray:
        """The cooling ratio of each schedule, all run in one batch."""
        beam = simulation(setting, action).sample(self.particles)
        finals = simulation(setting, action).final_actions(schedules, [beam] * len(schedules))
        return np.mean(finals, axis=1) / beam.actions.mean()

    def run(self, schedule: nc.Schedule, action: float = ACTION, **options: Any) -> nc.Result:
        """One run in the paper's setting."""
        paper = simulation(PAPER, action)
        return paper.run(schedule, paper.particles(self.particles), **options)

    def wells(self, name: str, schedules: dict[str, nc.Schedule], actions: np.ndarray) -> None:
        """Ratio against the initial action: a panel for each schedule."""
        figure, axes = panels(1, len(schedules), sharey=True)
        for colour, setting in enumerate((PAPER, MAP)):
            ratios = np.array([self.ratios(setting, [*schedules.values()], j) for j in actions])
            for ax, column in zip(axes[0], ratios.T, strict=True):
                style: dict[str, Any] = {
                    "label": setting,
                    "marker": MARKERS[setting],
                    "color": f"C{colour}",
                }
                nc.plots.cooling_well(actions, column, ax, **style)
        for ax, (title, schedule) in zip(axes[0], schedules.items(), strict=True):
            nc.plots.cooling_well(actions, np.nan * actions, ax, schedule=schedule, color="k")
            ax.set(title=title, ylim=(0, 1.5))
            ax.label_outer()
        axes[0, 0].plot([], [], "k", linewidth=1, label="theory")
        entries = axes[0, 0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
        self.save(figure, name)

    def sweep(
        self, name: str, label: str, values: np.ndarray, schedules: list[Any], theory: Callable
    ) -> None:
        """Ratio against one parameter of a protocol, in all three settings."""
        figure, ((ax,),) = panels(1, 1, width=5.2, height=3.6)
        fine = np.linspace(values[0], values[-1], 401)
        ax.plot(fine, theory(ACTION, fine) / ACTION, "k", linewidth=1, label="theory")
        for setting in SETTINGS:
            ratios = self.ratios(setting, schedules)
            ax.plot(values, ratios, MARKERS[setting], markersize=4, label=setting)
            print(f"{name}, {setting}: best {ratios.min():.3f} at {values[ratios.argmin()]:.4g}")
        ax.set(xlabel=label, ylabel=r"cooling ratio $\langle J\rangle/J_0$")
        ax.legend(frameon=False, fontsize="small")
        self.save(figure, name)

    def snapshots(self, name: str, rows: dict[str, tuple[nc.Result, Sequence[int]]]) -> None:
        figure, axes = panels(len(rows), len(next(iter(rows.values()))[1]), width=2.9, height=2.7)
        for row, (label, (result, turns)) in zip(axes, rows.items(), strict=True):
            for ax, turn in zip(row, turns, strict=True):
                nc.plots.snapshot(result, turn, ax, rotating=True)
                ax.set_title(f"{label}, {ax.get_title()}", fontsize="medium")
        self.save(figure, name)

    def film(self, name: str, schedule: nc.Schedule, action: float, width: float) -> None:
        """A thick annulus on the map."""
        thick = nc.Simulation(nc.one_turn_map(), nc.Beam("annulus", action, width=width))
        result = thick.run(schedule, thick.particles(3 * self.particles // 2))
        frames = 4 if self.quick else 51
        nc.plots.animate(result, self.out / f"{name}.gif", max_frames=frames, overwrite=True)

    def plot(self, name: str, draw: Callable[[Axes], object], width: float = 4.6) -> None:
        figure, ((ax,),) = panels(1, 1, width=width, height=3.4)
        draw(ax)
        self.save(figure, name)

    def save(self, figure: Figure, name: str) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=80)


@cache
def simulation(setting: str, action: float) -> nc.Simulation:
    model, kind, omega2 = SETTINGS[setting]
    return nc.Simulation(nc.one_turn_map(), nc.Beam(kind, action), model=model, omega2=omega2)


def panels(
    rows: int, columns: int, width: float = 3.3, height: float = 3.3, **options: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def job_from_command_line(description: str | None) -> Job:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/figures"))
    parser.add_argument("--quick", action="store_true", help="few particles, turns and points")
    return Job(**vars(parser.parse_args()))
