"""What `nlcool inspect` finds, as labelled rows."""

from dataclasses import replace

import numpy as np

from ..base.exceptions import CoolingError, NlcoolError
from ..base.progress import progress_bar
from ..designer import inspection
from ..designer.choosing import USELESS, Choice
from ..designer.problem import Problem
from ..designer.remarks import remarks
from ..drive.protocols import is_hopeless, too_little_detuning
from ..ring.waveform import Waveform
from ..settings import harms
from ..settings.diagnosis import diagnosis_rows
from ..simulation.report import Rows, delay_rows, drive_rows, html_table, ring_rows, text_table
from ..simulation.simulation import Simulation
from ..simulation.verifying import Trial
from .idle import tell_idle
from .keys import Study
from .preparation import Workbench, errors_of, in_ring, plan_for

ASIDES = "Note", "Warning"
"""The labels of the rows that are sentences, which the command prints to standard error."""

_HOPELESS = 1.2
"""With an estimate above this, a search would only confirm the diagnosis."""


class Findings(list[tuple[str, str]]):
    def __repr__(self) -> str:
        return text_table(self)

    def _repr_html_(self) -> str:
        return html_table(self)


def inspect_study(study: Study, *, with_progress: bool = False) -> Findings:
    """Tell whether and how a ring can serve a beam, as `nlcool inspect` does.

    Args:
        study: The ring, the beam and the limits. Its `out` is not written.
        with_progress: Whether to show a progress bar, in a terminal or a notebook. By default
            False.

    Returns:
        A list of labels with their texts. Printed, or in Jupyter, it shows as a table.
    """
    with progress_bar(with_progress):
        return Findings(findings(study))


def findings(study: Study) -> Rows:
    """The diagnosis, then the ring as it is or at the user's free knobs, then the knobs to turn."""
    tell_idle(study, "inspect")
    bench = Workbench(study)
    asked = bench.problem()
    machine, problem = asked.measured(), replace(asked, is_auto=asked.is_auto or not asked.free)
    if bench.study.known_error:
        yield ASIDES[0], "The diagnosis and the knobs leave out what is known beyond the lattice."
    yield from diagnosis_rows(machine.numbers, aim := machine.aim)
    yield from inspection.need_findings(problem, machine)
    choice = Choice(problem, machine) if asked.has_choice else None
    refusal, omega2 = None, 2 * np.pi * machine.numbers.detuning
    try:
        if choice and choice.best.simulation:
            yield from _of_the_ring(bench, asked, choice.best.simulation)
        elif not study.omega2 and is_hopeless(omega2, aim.action, aim.turns or 0):
            refusal = too_little_detuning(omega2, aim.action)
        elif not choice and (aim.charge or harms.estimate(machine.numbers, aim) < _HOPELESS):
            yield from _of_the_ring(bench, asked, bench.simulation())
    except CoolingError as error:
        refusal = error
        yield "As it is", f"no design, since {error}"
    choice = choice or Choice(problem, machine)
    yield from inspection.knob_findings(choice)
    if refusal and choice.best.score.cost >= USELESS:
        raise refusal


def _of_the_ring(bench: Workbench, problem: Problem, simulation: Simulation) -> Rows:
    yield from ring_rows(ring := simulation.ring, simulation.emittance)
    yield from delay_rows(ring, simulation.inputs.kick and simulation.inputs.kick.angle)
    yield from inspection.ring_findings(simulation)
    plan = plan_for(bench.study, simulation)
    simulation = simulation.on_sideband(plan.sideband)
    schedule = simulation.ring.schedule_of(plan)
    yield from drive_rows(schedule.origin, Waveform.in_ring(ring, schedule, simulation.sideband))
    said = remarks(simulation, schedule, schedule.num_turns).values()
    yield from ((label, text) for label, texts in zip(ASIDES, said, strict=True) for text in texts)
    real = errors_of(in_ring(bench.study, ring.revolution_frequency))[1]
    trial = Trial(simulation, plan, problem.limits_in(ring), real)
    yield from inspection.schedule_findings(trial, bench.study.particles)
    try:
        yield from inspection.design_findings(problem, simulation)
    except NlcoolError as error:
        yield "A quick design", f"none, since {error}"
