"""Protocol B: its schedule, the ratio against λ*, snapshots, wells, and a film."""

import numpy as np

import nlcool_xsuite as nc

from .common import ACTION, PAPER, Job, job_from_command_line


def draw(job: Job) -> None:
    def protocol(lambda_star: float, mu1: float = 0.02, t1: int = 50_000) -> nc.ProtocolB:
        return nc.ProtocolB(ACTION, lambda_star, mu1, t1=job.turns(t1))

    job.plot("b_schedule", lambda ax: nc.plots.schedule(protocol(0.2), ax))
    values = job.points(0.115, 0.3, 38)
    schedules = [protocol(value) for value in values]
    job.sweep("b_ratio", r"$\lambda^*$ [m]", values, schedules, nc.theory.protocol_b_action)

    three: dict[str, nc.Schedule] = {rf"$\lambda^* = {x}$": protocol(x) for x in (0.15, 0.2, 0.25)}
    rows = {}
    for label, schedule in three.items():
        ends = np.cumsum([schedule.origin[phase] for phase in ("t1", "t2", "t3")]).tolist()
        rows[label] = job.run(schedule, stride=max(1, ends[0] // 250)), ends
    job.snapshots("b_snapshots", rows)
    job.wells("b_wells", three, job.points(0.02, 0.12, 26))
    job.film("b_film", nc.ProtocolB(ACTION, 0.2, 0.02, *[job.turns(50_000)] * 3), ACTION, 0.02)

    near = job.points(0.196, 0.206, 6)
    for mu1, t1 in (
        (0.02, 50_000),
        (0.01, 50_000),
        (0.02, 100_000),
        (0.01, 100_000),
        (0.02, 500_000),
    ):
        ratios = job.ratios(PAPER, [protocol(value, mu1, t1) for value in near])
        print(
            f"B with mu1 = {mu1}, t1 = {t1}: best {ratios.min():.3f} at {near[ratios.argmin()]:.3f}"
        )


if __name__ == "__main__":
    draw(job_from_command_line(__doc__))
