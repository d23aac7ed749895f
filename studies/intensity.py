"""A bunch that acts on itself, beside xfields and xwakes.

python -m studies.intensity ratios|xfields|wakes|damper|footprint|speed|designs
python -m studies.intensity real sps|lhc INTENSITY
python -m studies.intensity checked|exchange [SEED]

The LHC's wake table is `lhc_450GeV.dat` of PyHEADTAIL's examples, in the folder NLCOOL_WAKES.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xfields as xf
import xtrack as xt
import xwakes as xw
from scipy import integrate, special

import nlcool_xsuite as nc
from nlcool_xsuite.collective.charge import classical_radius
from nlcool_xsuite.files.results import plain
from nlcool_xsuite.ring.motion import orbit_tunes
from nlcool_xsuite.study.preparation import Workbench

from .maps import timed
from .rings import ring_study, thick_line
from .settings import study_of
from .stock import gaussian, stock_ring

PULSES = Path(__file__).parents[1] / "tests" / "inputs"
P0 = ring_study("P0", kick="10sigma", schedule=PULSES / "p0.json")
L = ring_study("L", kick="6sigma", schedule=PULSES / "l.json")
_COLUMNS = "time dipolar_x dipolar_y quadrupolar_x quadrupolar_y dipolar_xy dipolar_yx"
_WAIT, _SIZE = 4000, 16384
_TURNS, _FROZEN_TURNS = 384, 384


def wake_file() -> Path:
    return Path(os.environ.get("NLCOOL_WAKES", "."), "lhc_450GeV.dat")


def reversed_(study: nc.Study) -> nc.Study:
    return study.updated({"set": {k: -x for k, x in study.set.items() if k.startswith("det_")}})


def ratios() -> None:
    for title, study in (("P0", P0), ("reversed", reversed_(P0))):
        for intensity in (None, 1e10, 3e10, 1e11):
            found = nc.run_study(study.updated({"intensity": intensity}))
            own, actions = found.details.get("collective", {}), found.outcome.before
            phases = own.get("by_bunch", [found.cooling_ratio])
            print(
                f"| {title} | {intensity} | rms {actions.std() / found.details['emittance']:.1f} | "
                f"share {found.coherent_share:.2f} | {found.cooling_ratio:.3f}, from "
                f"{min(phases):.2f} to {max(phases):.2f} | finer {own.get('finer')} | "
                f"damper {found.damper_ratio:.2f} | {found.verdict} |",
                flush=True,
            )


def stock_bunch(
    study: nc.Study, intensity: float, size: int, sigmas: float
) -> tuple[xt.Line, xt.Particles]:
    line = stock_ring(study.set, float(study.p0c or 0))
    beam = gaussian(line, float(study.nemitt or 0), study.momentum_spread, size)
    beam.weight, beam.px = intensity / size, beam.px + sigmas * beam.px.std()
    return line, beam


def with_space_charge(line: xt.Line, beam: xt.Particles, nodes: tuple[int, ...]) -> xt.Line:
    sizes = [np.std(each) for each in (beam.x, beam.y, beam.zeta)]
    ranges = {
        f"{p}_range": (-n * x, n * x) for p, n, x in zip("xyz", (19, 6, 5), sizes, strict=True)
    }
    grid = dict(zip(("nx", "ny", "nz"), nodes, strict=True))
    how = {"solver": "FFTSolver2p5D", "apply_z_kick": False, "gamma0": beam.gamma0[0]}
    kick = xf.SpaceCharge3D(length=line.get_length(), **ranges, **grid, **how)
    return xt.Line([kick, *line.elements], particle_ref=line.particle_ref)


def moments(points: np.ndarray, emittance: float) -> np.ndarray:
    """The mean and the rms of J/ε, and the centroid's share."""
    actions = np.abs(points) ** 2 / (2 * emittance)
    share = abs(points.mean()) ** 2 / (2 * emittance * actions.mean())
    return np.array([actions.mean(), actions.std(), share])


def points_of(beam: xt.Particles, beta: float) -> np.ndarray:
    return beam.x / beta**0.5 - 1j * beam.px * beta**0.5


def decays(
    study: nc.Study, stock: xt.Line, beam: xt.Particles, turns: list[int], **forces: Any
) -> np.ndarray:
    """The `moments` of one bunch by turn: ours, and then those in the stock line."""
    emittance = float(study.nemitt or 0) / (beam.beta0[0] * beam.gamma0[0])
    own = nc.Simulation(thick_line(study), beam, delay=turns[-1], **forces)
    how = {"stride": int(np.gcd.reduce(turns)), "kept_particles": len(beam.x)}
    history, found, beam = own.track(nc.Schedule(0, 0, 1), beam, **how).history, [], beam.copy()
    for turn in turns:
        stock.track(beam, num_turns=turn - beam.at_turn[0])
        (ours,) = history.points[history.turns == turn - turns[-1]]
        found.append([moments(x, emittance) for x in (ours, points_of(beam, study.set["betx"]))])
    return np.array(found)


def show(turns: list[int], found: np.ndarray) -> None:
    for turn, (ours, theirs) in zip(turns, found, strict=True):
        print(f"| {turn} | ours {ours.round(2)} | stock {theirs.round(2)} |", flush=True)


def xfields() -> None:
    (line, beam), turns = stock_bunch(P0, 1e11, _SIZE, 10), [100, 200, 300, 400]
    stock = with_space_charge(line, beam, (128, 48, 16))
    show(turns, decays(P0, stock, beam, turns, intensity=1e11))


def with_wake(line: xt.Line, beam: xt.Particles, table: Any, slices: int) -> xt.Line:
    """The stock ring has one β, so the table is scaled from the mean one."""
    turn, reach = line.elements[-1], 4 * np.std(beam.zeta)
    scale = turn.length / (2 * np.pi * turn.qx) / turn.betx[0]
    wake = xw.WakeFromTable(table.assign(dipolar_x=scale * table.dipolar_x), ["dipolar_x"])
    wake.configure_for_tracking((-reach, reach), slices)
    return xt.Line([wake, *line.elements], particle_ref=line.particle_ref)


def wakes() -> None:
    """The table's first millimetres hold most of its strength, and 60 slices step over them."""
    table = xw.read_headtail_file(wake_file(), _COLUMNS.split())
    for study, intensity in ((L, 1e10), (L, 1e11), (reversed_(L), 1e11)):
        line, beam = stock_bunch(study, intensity, _SIZE // 2, 6)
        times = np.arange(60) * 8 * np.std(beam.zeta) / 60 / 299792458
        coarse = {"time": times, "dipolar_x": np.interp(times, table.time, table.dipolar_x)}
        for slices, ours in ((60, coarse), (2000, table)):
            wake = xw.WakeFromTable(ours, ["dipolar_x"])
            forces: dict[str, Any] = {"intensity": intensity, "wake": wake, "space_charge": False}
            own = nc.Simulation(thick_line(study), beam, delay=_WAIT, **forces)
            found = own.track(pulse := nc.load_schedule(PULSES / "l.json"), beam)
            text = f"| {intensity:g} {study.set['det_xx']:+g} | {slices} | "
            text += f"ours {found.cooling_ratio:.3f}"
            if intensity == 1e10 or "all" in sys.argv:
                stock, bunch = with_wake(line, beam, table, slices), beam.copy()
                stock.track(bunch, num_turns=_WAIT)
                before = np.mean(np.abs(points_of(bunch, 200)) ** 2)
                for kick in found.drive.kick(np.arange(pulse.num_turns)):
                    bunch.px += kick
                    stock.track(bunch)
                text += f" | xwakes {np.mean(np.abs(points_of(bunch, 200)) ** 2) / before:.3f}"
            print(text, flush=True)


def with_damper(line: xt.Line, damping_time: float) -> xt.Line:
    damper = xf.TransverseDamper(2 / damping_time, 2 / damping_time, (-20, 20), 1)
    return xt.Line([damper, *line.elements], particle_ref=line.particle_ref)


def damper() -> None:
    (line, beam), turns = stock_bunch(P0, 1, 4096, 10), [100, 200, 400, 800]
    for damping_time in (30, 400):
        show(
            turns,
            decays(P0, with_damper(line, damping_time), beam, turns, damping_time=damping_time),
        )


def gaussian_shift(actions: np.ndarray) -> np.ndarray:
    """Of a round Gaussian at (Jx, Jy)/ε, over that at its centre."""

    def integrand(t: float) -> np.ndarray:
        x, y = actions * t / 2
        return (special.i0e(x) - special.i1e(x)) * special.i0e(y)

    return integrate.quad_vec(integrand, 0, 1)[0]


def shifts_of(line: xt.Line, beam: nc.Beam, intensity: float, size: int, turns: int) -> Any:
    """Each particle's actions, its ζ, and what the charge adds to its tune in x."""
    bare = nc.Simulation(line, beam)
    particles, tunes = bare.particles(size), []
    kept = particles.filter(particles.particle_id % (size // 4096) == 0)
    for forces in (intensity, None):
        own = nc.Simulation(line, particles, action=beam.action, intensity=forces)
        how = {"stride": 1, "kept_particles": 4096}
        some = particles if forces else kept
        points = own.track(nc.Schedule(0, 0, turns), some, **how).history.points
        tunes.append(orbit_tunes(points, own.ring.tune))
    return kept, tunes[0] - tunes[1]


def footprint(*names: str) -> None:
    """In bins of the amplitude. A coasting beam has one line density, and so a closed form."""
    edges = np.array([0, 0.25, 0.5, 1, 2, 3, 5])
    for name in names or ("P0", "sps"):
        study = study_of(name) if name == "sps" else P0.updated({"set": {"qs": 0}})
        line = thick_line(study)
        reference, spread = line.particle_ref, 5e-4  # The SPS's bunch is then a Gaussian.
        size = 2e-6 / (reference.beta0[0] * reference.gamma0[0])
        if name == "sps":
            nc.make_thin(line)
        beam = nc.Beam("kicked", 1e-6 * size, size, 0, size, spread)
        intensity = 2e9 if name == "sps" else 1e13
        some, ours = shifts_of(line, beam, intensity, 2**15 * (1 if name == "sps" else 4), _TURNS)
        optics = nc.Simulation(line, some).optics
        actions = np.abs(optics.normalise(some)[:2]) ** 2 / (2 * size)
        if name == "sps":
            some = some.filter(some.particle_id < 2**10)
            ours = ours[:128]
            actions = actions[:, :128]
            theirs = _frozen_shifts(line, some, intensity, optics)
        else:
            kinematics = reference.beta0[0] ** 2 * reference.gamma0[0] ** 3
            centre = -classical_radius(reference) * intensity / (4 * np.pi * kinematics * size)
            theirs = centre * gaussian_shift(actions)
        bins = np.digitize(actions[0], edges)
        found = [f"{np.median((ours / theirs)[bins == n]):.3f}" for n in range(1, len(edges))]
        print(
            f"| {name} | mean {theirs.mean():.2e} | ours over theirs: {', '.join(found)} |",
            flush=True,
        )


def with_frozen_charge(line: xt.Line, beam: xt.Particles, intensity: float, optics: Any) -> xt.Line:
    """A copy of the SPS, with five of xfields' kicks in each cell."""
    seen, charged = optics.normalise(beam), line.copy()
    profile = xf.LongitudinalProfileQGaussian(
        number_of_particles=intensity, sigma_z=seen.zeta.std()
    )
    xf.install_spacecharge_frozen(
        line=charged,
        longitudinal_profile=profile,
        nemitt_x=2e-6,
        nemitt_y=2e-6,
        sigma_z=seen.zeta.std(),
        num_spacecharge_interactions=541,
        delta_rms=seen.pzeta.std(),
    )
    return charged


def _frozen_shifts(line: xt.Line, some: xt.Particles, intensity: float, optics: Any) -> np.ndarray:
    charged, tunes = with_frozen_charge(line, some, intensity, optics), []
    for each in (charged, line):
        beam, points = some.copy(), []
        for _ in range(_FROZEN_TURNS):
            points.append(optics.normalise(beam).driven)
            each.track(beam) if each is charged else nc.track(each, beam)
        tunes.append(orbit_tunes(np.array(points), optics.tune))
    return tunes[0] - tunes[1]


def speed() -> None:
    """Of a whole turn on one core, for the same particles."""
    table = xw.read_headtail_file(wake_file(), _COLUMNS.split())
    wake = {"wake": xw.WakeFromTable(table, ["dipolar_x"]), "space_charge": False}
    for study, sigmas, forces in ((P0, 10, {}), (L, 6, wake)):
        line, beam = stock_bunch(study, 1e11, _SIZE, sigmas)
        own = nc.Simulation(thick_line(study), beam, intensity=1e11, threads=1, **forces)
        run = own.engine.launch(own.inputs, nc.Schedule(0, 0, 1), beam, -(10**6))
        stock = (
            with_wake(line, beam, table, 2000)
            if forces
            else with_space_charge(line, beam, (96, 32, 12))
        )
        stock.track(beam)
        run.advance(10)
        ours = timed(partial(run.advance, 1000))[1]
        theirs = timed(partial(stock.track, beam, num_turns=100))[1] * 10
        print(
            f"| {run.details['collective_pace']} | {ours:.2f} ms | {theirs:.2f} ms | "
            f"{theirs / ours:.0f} |"
        )


def design(title: str, study: nc.Study) -> None:
    started = time.perf_counter()
    try:
        found = nc.run_study(study, design=True)
    except nc.CoolingError as refusal:
        print(
            f"| {title} | refused: {refusal} | {time.perf_counter() - started:.0f} s |", flush=True
        )
        return
    print(
        f"| {title} | {found.cooling_ratio:.4f} ± {found.standard_error:.4f} | "
        f"{found.schedule.num_turns:,} | {dict(found.settings)} | "
        f"{plain(found.details.get('collective'))} | "
        f"{time.perf_counter() - started:.0f} s | {found.verdict}: {found.judgement.reason} | "
        f"{found.details['warnings']} |",
        flush=True,
    )


def designs(*seeds: str) -> None:
    bare = ring_study("P0", kick="10sigma")
    for seed in seeds or "012":
        for keys in (
            {},
            {"intensity": 3e10},
            {"intensity": 3e10, "free": ["set.det_xx=-900:900"]},
            {"intensity": 1e10, "delay": 792, "max_kick": "7urad"},
        ):
            design(f"{keys} {seed}", bare.updated(keys | {"seed": seed}))


def real(name: str, intensity: str) -> None:
    keys: dict[str, Any] = {"free": "auto", "intensity": intensity, "overwrite": True}
    keys |= {"wake": wake_file(), "wake_columns": _COLUMNS} if name == "lhc" else {}
    design(
        f"{name} {intensity}", study_of(name).updated(keys | {"out": f"results/{name}-{intensity}"})
    )


def checked(seed: str = "0") -> None:
    """The plan of `real lhc 1.2e11` from the kick on, with xwakes in the real thin lattice.

    Neither side has space charge. The bunch holds together, so the pulse is played at four phases.
    """
    plan = nc.load_result("results/lhc-1.2e11")
    keys, wait = {"set": dict(plan.settings)}, plan.details["collective"]["settling_turns"]
    simulation = Workbench(study_of("lhc").updated(keys | {"delay": 0})).simulation()
    line, optics, emittance = simulation.line.copy(), simulation.optics, simulation.emittance or 1
    beam = simulation.particles(2048, int(seed))
    table = xw.read_headtail_file(wake_file(), _COLUMNS.split())
    scale = line.get_length() / (2 * np.pi * optics.tunes[0]) / optics.beta(0)
    ours, theirs = (
        xw.WakeFromTable(table.assign(dipolar_x=x * table.dipolar_x), ["dipolar_x"])
        for x in (1, scale)
    )
    how: dict[str, Any] = {"intensity": 1.2e11, "wake": ours, "space_charge": False}
    own, orbit = nc.Simulation(line, beam, delay=wait, **how), optics.orbit(0)
    theirs.configure_for_tracking((-0.4, 0.4), 4000)

    def in_xwakes(bunch: xt.Particles, kicks: np.ndarray) -> np.ndarray:
        for kick in kicks:
            bunch.x -= orbit
            theirs.track(bunch)
            bunch.x += orbit
            bunch.px += kick
            nc.track(line, bunch)
        return optics.normalise(bunch).driven

    settled = beam.copy()
    settled.weight = 1.2e11 / len(beam.x)
    before = in_xwakes(settled, np.zeros(wait))
    for phase in np.pi * np.arange(4) / 2:
        found = own.track(plan.schedule.turned(phase), beam)
        if not phase:
            for title, x in (("ours", found.points_before), ("xwakes", before)):
                print(f"| {title} | {moments(x, emittance).round(3)} | {np.angle(x.mean()):.2f} |")
        after = in_xwakes(settled.copy(), found.drive.kick(np.arange(plan.schedule.num_turns)))
        ratio = np.mean(np.abs(after) ** 2) / np.mean(np.abs(before) ** 2)
        print(f"| {phase:.2f} | ours {found.cooling_ratio:.3f} | xwakes {ratio:.3f} |", flush=True)


def exchange(seed: str = "0") -> None:
    """What fails `real sps 1.2e11`: both planes' actions after the kick, in xfields' own grids."""
    plan, intensity, stride = nc.load_result("results/sps-1.2e11"), 1.2e11, 50
    keys = {"set": dict(plan.settings), "delay": 0}
    simulation = Workbench(study_of("sps").updated(keys)).simulation()
    line, optics = simulation.line.copy(), simulation.optics
    beam = simulation.particles(_SIZE // 2, int(seed))
    beam.weight = intensity / len(beam.x)
    stock, reach = with_frozen_charge(line, beam, intensity, optics), 4 * np.std(beam.zeta)
    xf.replace_spacecharge_with_PIC(stock, 12, 8, 96, 48, 12, 7, 3, (-reach, reach))

    def actions(bunch: xt.Particles) -> np.ndarray:
        points = optics.normalise(bunch.filter(bunch.state > 0))[:2]
        return np.mean(np.abs(points) ** 2, axis=1) / (2 * (simulation.emittance or 1))

    own, theirs = nc.Simulation(line, beam, intensity=intensity), beam.copy()
    print(f"| 0 | {actions(beam).round(2)} |")
    for turn in range(stride, plan.details["collective"]["settling_turns"] + stride, stride):
        ours = own.track(nc.Schedule(0, 0, turn), beam).after
        stock.track(theirs, num_turns=stride)
        print(
            f"| {turn} | ours {actions(ours).round(2)} | xfields {actions(theirs).round(2)} | "
            f"{np.sum(theirs.state <= 0)} lost |",
            flush=True,
        )


if __name__ == "__main__":
    globals()[sys.argv[1]](*(each for each in sys.argv[2:] if each != "all"))
