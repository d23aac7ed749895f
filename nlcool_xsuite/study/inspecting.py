"""What `nlcool inspect` finds, as rows. Those labelled "note" or "warning" are sentences."""

from dataclasses import replace

from ..base.exceptions import NlcoolError
from ..designer import inspection
from ..designer.remarks import warnings_about
from ..simulation.neglected import neglected
from ..simulation.report import Rows, drive_rows, ring_rows
from ..simulation.waveform import Waveform
from .keys import Study
from .preparation import Workbench, schedule_for, wishes_of
from .resolving import resolved


def inspect_study(study: Study) -> Rows:
    bench = Workbench(resolved(study))
    choice = bench.choose()
    study, setup = bench.study, bench.set_up(choice.settings if choice else {})
    simulation, ring = setup.simulation, setup.simulation.ring
    yield from ring_rows(ring, simulation.emittance)
    for knob, value in choice.settings.items() if choice else ():
        yield "Chosen", f"set.{knob} = {value:.4g}"
    yield from (("note", text) for text in setup.notes)
    yield from inspection.ring_findings(simulation)
    schedule = schedule_for(study, simulation)
    yield from drive_rows(schedule.origin, Waveform.in_ring(ring, schedule, simulation.sideband))
    yield from (("warning", text) for text in warnings_about(simulation, schedule))
    wishes = wishes_of(study, ring.revolution_frequency)
    turns = wishes.num_turns or schedule.num_turns
    for each in setup.omitted + neglected(simulation, setup.thick_line, turns, study.intensity):
        yield "warning" if each.matters else "note", each.text
    yield from inspection.schedule_findings(simulation, schedule, study.particles)
    try:
        task = replace(wishes, num_turns=turns).task(simulation.modelled())
        yield from inspection.design_findings(task, wishes.effort, wishes.band)
    except NlcoolError as error:
        yield "A short design", f"none, since {error}"
