"""Redraw every figure of "Nonlinear cooling of an annular beam distribution"."""

import time

import nlcool_xsuite as nc

from . import protocol_a, protocol_b, protocol_c
from .common import Job, job_from_command_line


def draw(job: Job) -> None:
    job.plot("portrait", lambda ax: nc.plots.phase_portrait(0.1, 0.01, ax), width=3.8)
    for protocol in (protocol_a, protocol_b, protocol_c):
        protocol.draw(job)


if __name__ == "__main__":
    started = time.perf_counter()
    draw(job := job_from_command_line(__doc__))
    print(f"Wrote the figures to {job.out} in {time.perf_counter() - started:.0f} s")
