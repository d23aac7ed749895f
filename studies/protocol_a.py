"""Protocol A: its theory for three μ*, and its simulation for three Δλ."""

import numpy as np
from matplotlib.axes import Axes

import nlcool_xsuite as nc

from .common import Job, job_from_command_line


def theory(ax: Axes) -> None:
    for mu_star in (0.0025, 0.005, 0.0075):
        actions = np.linspace(0.7501 * mu_star ** (2 / 3), 0.1, 400)
        ratios = nc.theory.protocol_a_action(actions, mu_star) / actions
        ax.plot(actions, ratios, label=rf"$\mu^* = {mu_star}$")
    ax.axhline(nc.theory.protocol_a_optimum()[0], color="k", linestyle=":", label="minimum, 0.3957")
    ax.set(xlabel="$J_0$ [m]", ylabel=r"cooling ratio $\langle J\rangle/J_0$")
    ax.legend(frameon=False, fontsize="small")


def draw(job: Job) -> None:
    job.plot("a_theory", theory)
    schedules: dict[str, nc.Schedule] = {
        rf"$\Delta\lambda = {sweep}$": nc.ProtocolA(0.05, 0.0075, sweep, t1=job.turns(50_000))
        for sweep in (0.15, 0.2, 0.3)
    }
    job.wells("a_wells", schedules, job.points(0.02, 0.12, 26))


if __name__ == "__main__":
    draw(job_from_command_line(__doc__))
