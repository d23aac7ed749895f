"""Protocol C: its scaling laws and schedule, the ratio against μ*, snapshots, wells, and a film."""

import numpy as np

import nlcool_xsuite as nc

from .common import ACTION, Job, job_from_command_line, panels


def scaling_laws(job: Job) -> None:
    mu_star = np.linspace(0.005, 1.535, 400)
    path = nc.theory.protocol_c_parameters(1.0, mu_star)
    curves = {
        r"$\lambda^*/J_0$": path.lambda_star,
        "$J/J_0$": nc.theory.protocol_c_action(1.0, mu_star),
        r"$\mu'/\sqrt{J_0}$": path.slope,
    }
    figure, (axes,) = panels(1, 3, height=2.8)
    for ax, (label, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(mu_star, curve)
        ax.set(xlabel=r"$\mu^*/J_0^{3/2}$", ylabel=label)
    job.save(figure, "c_scaling")


def draw(job: Job) -> None:
    t1 = job.turns(100_000)

    def protocol(mu_star: float) -> nc.ProtocolC:
        return nc.ProtocolC(ACTION, mu_star, t1)

    scaling_laws(job)
    job.plot("c_schedule", lambda ax: nc.plots.schedule(protocol(0.01), ax))
    values = job.points(0.001, 0.017, 33)
    schedules = [protocol(value) for value in values]
    job.sweep("c_ratio", r"$\mu^*$ [m$^{3/2}$]", values, schedules, nc.theory.protocol_c_action)
    job.snapshots(
        "c_snapshots",
        {rf"$\mu^* = {x}$": (job.run(protocol(x)), (0, t1, 2 * t1)) for x in (0.01, 0.016)},
    )
    three: dict[str, nc.Schedule] = {rf"$\mu^* = {x}$": protocol(x) for x in (0.005, 0.01, 0.014)}
    job.wells("c_wells", three, job.points(0.02, 0.095, 31))

    figure, (axes,) = panels(1, 2)
    for ax, action in zip(axes, (0.045, 0.05), strict=True):
        result = job.run(protocol(0.01), action)
        nc.plots.snapshot(result, 2 * t1, ax)
        ax.set_title(f"$J_0 = {action}$: ratio {result.cooling_ratio:.3f}")
    job.save(figure, "c_final")
    job.film("c_film", nc.ProtocolC(ACTION, 0.01, t1 // 4, t1), 0.055, 0.015)


if __name__ == "__main__":
    draw(job_from_command_line(__doc__))
