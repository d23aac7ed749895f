"""What `nlcool inspect` finds, as rows. Those labelled "note" or "warning" are sentences."""

from ..base.exceptions import NlcoolError
from ..base.progress import silent
from ..designer import inspection
from ..designer.choosing import choose
from ..designer.remarks import remarks
from ..ring.waveform import Waveform
from ..simulation.report import Rows, drive_rows, ring_rows
from .keys import Study
from .preparation import Workbench, schedule_for


def inspect_study(study: Study) -> Rows:
    bench = Workbench(study)
    problem = bench.problem()
    simulation = problem.machine(settings := choose(problem, silent).settings)
    yield from ring_rows(ring := simulation.ring, simulation.emittance)
    yield from (("Chosen", f"set.{knob} = {value:.6g}") for knob, value in settings.items())
    yield from inspection.ring_findings(simulation)
    schedule = schedule_for(bench.study, simulation)
    yield from drive_rows(schedule.origin, Waveform.in_ring(ring, schedule, simulation.sideband))
    for kinds, texts in remarks(simulation, schedule, schedule.num_turns).items():
        yield from ((kinds[:-1], text) for text in texts)
    yield from inspection.schedule_findings(simulation, schedule, study.particles)
    try:
        yield from inspection.design_findings(problem, simulation)
    except NlcoolError as error:
        yield "A quick design", f"none, since {error}"
