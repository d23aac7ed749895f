"""A film of the capture."""

from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from ..base.atomic import staged_file
from ..simulation.result import Result
from . import panels
from .axes import label_plane


def animate(
    result: Result, path: str | Path, *, max_frames: int = 70, overwrite: bool = False
) -> None:
    """Write a GIF of the beam in the rotating frame, with the moving separatrix.

    Args:
        result: A run, or the `result` of a design.
        path: The file to write.
        max_frames: The film has at most so many, and its last. By default 70.
        overwrite: Whether to replace a file that is there. By default False.
    """
    shown = result.diagnostics(step=-(-len(result.history.turns) // max_frames))
    figure = Figure(figsize=(3.8, 3.7), layout="constrained")
    ax = figure.subplots()
    dots = panels.scatter(ax, shown.rotating[0], np.angle(shown.points[0]))
    (line,) = ax.plot([], [], color=panels.SEPARATRIX_COLOUR, linewidth=1)
    reach = 1.15 * np.nanmax(np.abs(shown.rotating))
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), title="turn")
    label_plane(ax, "X", "Y")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    writer = PillowWriter(fps=10)
    with staged_file(Path(path), overwrite) as staged, writer.saving(figure, staged, dpi=80):
        for turn, points in zip(shown.turns, shown.rotating, strict=True):
            curve = panels.separatrix_curve(*map(float, result.schedule(turn)))
            dots.set_offsets(np.column_stack([points.real, points.imag]))
            line.set_data(curve.real, curve.imag)
            ax.set_title(f"turn {turn:,}")
            writer.grab_frame()
