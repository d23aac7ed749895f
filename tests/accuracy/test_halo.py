"""Beams with tails, the collimator, and cleaning."""

import numpy as np
import pytest
import xtrack as xt
from scipy.integrate import quad

import nlcool_xsuite as nc
from nlcool_xsuite.search.ranking import Ranking
from nlcool_xsuite.simulation.cleaning import Cleaning
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.tracking.evaluator import Evaluator
from studies.rings import HALO_KNOBS, ring_study, thick_line

EMITTANCE = 2.5e-6 / 479.605
PLAIN_KNOBS = {"det_xx": 4e4, "det_xy": 0, "dqx": 0}


def amplitudes(points):
    return np.abs(points) / EMITTANCE**0.5


def sample(kind, **shape):
    beam = nc.Beam(kind, emittance=EMITTANCE, emittance_other=EMITTANCE, **shape)
    return nc.Simulation(thick_line(ring_study("L")), beam).sample(20_000)


def test_the_double_gaussian_has_its_tails():
    def beyond(n, size):
        return (np.exp(-(n**2) / 2 / size**2) - np.exp(-18 / size**2)) * (1 - np.exp(-18 / size**2))

    normalised = sample("halo")
    for mode, n, error in (
        (normalised.driven, 2, 0.01),
        (normalised.driven, 4, 0.02),
        (normalised.other, 2, 0.1),
    ):
        shares = [0.95 * beyond(edge, 1) + 0.05 * beyond(edge, 2) for edge in (n, 0)]
        found = np.average(amplitudes(mode) > n, weights=normalised.weight)
        assert found == pytest.approx(shares[0] / shares[1], rel=error)
    assert np.mean(amplitudes(normalised.driven) > 4) > 0.25


def test_the_q_gaussian_has_its_profile():
    def profile(x):
        return (1 + 0.2 * x**2 / 2) ** -5

    normalised = sample("qgaussian", q=1.2, cut=12)
    found = np.average(
        np.abs(normalised.driven.real) > 2 * EMITTANCE**0.5, weights=normalised.weight
    )
    assert found == pytest.approx(quad(profile, 2, 12)[0] / quad(profile, 0, 12)[0], rel=0.06)


def test_weights_count_as_so_many_particles():
    line = nc.one_turn_map()
    x = np.linspace(0.25, 0.33, 40)
    counts = np.arange(40) % 3 + 1
    weighted = xt.Particles(p0c=1e9, x=x, weight=counts)
    repeated = xt.Particles(p0c=1e9, x=np.repeat(x, counts))
    assert nc.mean_action(line, weighted) == pytest.approx(np.average(x**2 / 2, weights=counts))
    first, second = (
        nc.Simulation(line, b).run(nc.ProtocolC(0.04, t1=500)) for b in (weighted, repeated)
    )
    assert first.cooling_ratio == pytest.approx(second.cooling_ratio, rel=1e-6)
    assert first.history.mean_action == pytest.approx(second.history.mean_action, rel=1e-6)
    assert first.liouville_floor == pytest.approx(second.liouville_floor, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("model", ["line", "resonant", "fast", "flow", "averaged"])
def test_every_model_has_the_same_cut(model):
    line, emittance = nc.one_turn_map(k3=0, k4=0.3), 1e-3
    sigmas = np.linspace(1, 6.6, 57)
    beam = xt.Particles(p0c=1e9, x=sigmas * emittance**0.5)
    cleaning = nc.Collimation(emittance=emittance)
    simulation = nc.Simulation(line, beam, model=model, collimation=cleaning)
    result = simulation.run(nc.Schedule(0, 0, 2000))
    assert sigmas[result.losses.particle_id].min() == pytest.approx(6.05, abs=0.06)
    assert (result.lost, len(result.losses.turn) in (6, 7)) == (0, True)


def test_the_protocol_displaces_by_the_islands_area():
    line, step = thick_line(ring_study("L", set=PLAIN_KNOBS)), 3 * EMITTANCE
    schedule = nc.ProtocolH(8 * EMITTANCE, 18 * EMITTANCE, passes=1, displacement=step)
    beam = nc.annulus(line, 12 * EMITTANCE, 256, width=4 * EMITTANCE)
    before = nc.mean_action(line, beam)
    nc.install(line, schedule)
    nc.track(line, beam, schedule.num_turns)
    moved = nc.mean_action(line, beam) - before
    print("displacement over the theory's:", moved / step)
    assert moved == pytest.approx(step, rel=0.1)
    lambda_, mu = schedule(schedule.num_turns / 2)
    assert nc.theory.areas(lambda_, mu).a2 / (2 * np.pi) == pytest.approx(step, rel=1e-3)


@pytest.mark.long
@pytest.mark.usefixtures("no_safe_range")
def test_the_plain_protocol_cleans_as_predicted():
    result = nc.run_study(ring_study("L", goal="clean", set=PLAIN_KNOBS, particles=5120))
    left = result.goal.figure(result.outcome).value
    print("halo left, and predicted:", left, result.predicted_halo_left)
    assert result.predicted_halo_left == 0  # Its passes displace by a fifth more than the gap.
    assert left < 0.06
    assert (result.verdict, result.lost) == ("verified", 0)


@pytest.mark.long
def test_a_cleaning_repeats_from_its_folder(tmp_path):
    keys = {"goal": "clean", "set": PLAIN_KNOBS, "passes": 1, "particles": 512, "out": tmp_path}
    nc.run_study(ring_study("L", **keys))
    left = nc.load_result(tmp_path).summary()["halo_left"]
    assert left < 1
    assert nc.run_study(nc.load_study(tmp_path / "study.toml")).summary()["halo_left"] == left


def test_a_halo_that_stays_fails():
    line, beam = thick_line(ring_study("L", set=PLAIN_KNOBS)), nc.Beam("halo", emittance=EMITTANCE)
    simulation = nc.Simulation(line, beam, collimation=nc.Collimation())
    result = simulation.run(nc.Schedule(0, 0, 100), simulation.particles(512))
    assert result.summary()["halo_left"] == pytest.approx(1)
    assert (result.verdict, "none is cleaned" in result.details["verdict_reason"]) == (
        "fails",
        True,
    )


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_short_design_cleans_within_the_limits_as_line_track_sees_it():
    study = ring_study("L", goal="clean", set=HALO_KNOBS, turns=8000, effort=0.2, max_slew=2e-5)
    result = nc.run_study(study, design=True)
    line, beam, gap = thick_line(study), result.before.copy(), 6 * (200 * EMITTANCE) ** 0.5
    line.insert("jaw", xt.LimitRect(min_x=-gap, max_x=gap), at=0, with_progress=False)
    nc.install(line, result.schedule)
    line.track(beam, num_turns=8000)
    before, after = (
        np.hypot(p.x, 200 * p.px) / (200 * EMITTANCE) ** 0.5 for p in (result.before, beam)
    )
    left = (
        beam.weight[(beam.state > 0) & (after > 4)].sum() / result.before.weight[before > 4].sum()
    )
    print("halo left in Line.track, and reported:", left, result.summary()["halo_left"])
    assert left == pytest.approx(result.summary()["halo_left"], abs=0.02)
    assert (result.verdict, left < 0.2) == ("verified", True)
    assert np.abs(np.diff(result.drive.drive_tune(np.arange(8000)))).max() <= 2e-5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"beam": "halo"}, "Liouville's theorem forbids.*--goal clean"),
        ({"goal": "clean", "halo": 7}, "beyond the collimator"),
        ({"goal": "clean", "core": 4.5}, "overlaps the halo"),
        ({"goal": "clean", "set": {"det_xx": 1}}, "too little amplitude detuning"),
        ({"kick": "6sigma", "collimator": 5}, "add --goal clean"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, words):
    with pytest.raises(nc.NlcoolError, match=words):
        nc.run_study(ring_study("L", turns=40_000, **changes), design=True)


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_design_that_harms_the_core_is_made_again(monkeypatch):
    """The first design is made to heat the core, as if the model had missed that harm."""
    cost = Cleaning.cost
    monkeypatch.setattr(
        Cleaning,
        "cost",
        lambda g, outcome, n: (
            cost(g, outcome, n)
            if g.collimation.core > 3 or outcome.after.ndim > 1
            else 1 - min(g.collimation.figures(outcome)["core_growth"].value, 0.05)
        ),
    )
    study = ring_study("L", goal="clean", set=HALO_KNOBS, turns=5000, effort=0.05)
    result = nc.run_study(study, design=True)
    assert "The next keeps further from the core" in " ".join(result.details["design"]["messages"])
    assert result.verdict == "verified"


@pytest.mark.parametrize("model", ["line", "resonant", "fast", "flow", "averaged"])
def test_in_no_model_does_a_design_count_on_putting_the_core_back(model):
    """An island that opens at 3.6 σ and closes again swings the core's edge through the halo."""
    line, beam = nc.one_turn_map(k3=0, k4=0.3), nc.Beam("halo", emittance=1e-3)
    simulation = nc.Simulation(line, beam, collimation=nc.Collimation(), model=model)
    schedule = nc.Schedule(0.026, lambda t: 40 * 1e-3**1.5 * np.sin(np.pi * t / 4e4) ** 2, 40_000)
    searched = Ranking(simulation.modelled(), Limits(40_000), 0).model
    real, feared = (
        simulation.collimation.figures(
            Evaluator(simulation, 1024, model=each).outcomes(schedule)[0]
        )
        for each in (simulation.resonant, searched)
    )
    assert real["core_lost"].value == 0
    assert feared["core_lost"].value > 0.01


@pytest.mark.parametrize("resonant_action", [126, -100])
def test_the_model_scrapes_as_tracking_does_with_a_drive_far_off_resonance(resonant_action):
    """The beam swings by about 2 σ. The kick's other rotating half adds or takes 0.03 σ."""
    line, sigmas = thick_line(ring_study("L", set=PLAIN_KNOBS)), np.linspace(3.5, 4.5, 501)
    points = sigmas * EMITTANCE**0.5 * np.exp(2.4j * np.arange(501))
    beam = line.build_particles(x=points.real * 200**0.5, px=points.imag / 200**0.5)
    envelope = np.sin(np.pi / 2 * np.interp(range(41), [0, 12, 28, 40], [0, 1, 1, 0])) ** 2
    mus = 16 * abs(resonant_action - 12) * EMITTANCE**1.5 * envelope
    swing = nc.Schedule(4 * resonant_action * EMITTANCE, mus, 8000)
    jaws = nc.Collimation(emittance=EMITTANCE)
    tracked, modelled = (
        len(nc.Simulation(line, beam, collimation=jaws, model=model).track(swing, beam).losses.turn)
        for model in ("line", "resonant")
    )
    assert modelled / 500 == pytest.approx(tracked / 500, abs=0.008)


@pytest.mark.long
def test_a_core_that_is_spoilt_in_the_other_plane_fails():
    """An octupole and a drive at 2Qy − Qx trade action between the planes, and x even shrinks."""
    line = thick_line(ring_study("L", set=PLAIN_KNOBS))
    line.insert("octupole", xt.Multipole(knl=[0, 0, 0, 20.0]), at=0, with_progress=False)
    beam = nc.Beam("halo", emittance=EMITTANCE, emittance_other=EMITTANCE / 4)
    simulation = nc.Simulation(line, beam, collimation=nc.Collimation())
    unit = simulation.ring.drive(nc.Schedule(0, 0, 1))
    offset = 2 * (0.295 - 0.27) - 0.001  # The swing raises Qx.
    mus = 4 * np.pi * offset * 1.8 * (EMITTANCE / 200) ** 0.5 / abs(unit.kick_per_mu)
    envelope = np.sin(np.pi / 2 * np.interp(range(41), [0, 8, 32, 40], [0, 1, 1, 0])) ** 2
    swing = nc.Schedule(offset / unit.tune_per_lambda, mus * envelope, 4000)
    result = simulation.run(swing, simulation.particles(2048))
    assert simulation.inputs.site.point.clearance(offset) == pytest.approx(0.001, abs=1e-6)
    assert result.summary()["core_growth"] < 0
    assert (result.verdict, "in the other plane" in result.judgement.reason) == ("fails", True)


@pytest.mark.parametrize(("fraction", "below"), [(1 / 4, 6), (1 / 6, 4), (3 / 8, 4), (3 / 10, 4)])
def test_a_swing_keeps_off_the_tunes_that_show_the_jaws_few_phases(fraction, below):
    """At Qd = 1/6 the beam may pass the jaws 30° from its crests, and reach only 0.87 as far."""
    shift, distances = 4e4 * 18 * EMITTANCE, []
    for offset in (0, 0.002):
        knobs = PLAIN_KNOBS | {"qx": 62 + fraction + below * shift + offset, "qy": 60.06}
        line, beam = thick_line(ring_study("L", set=knobs)), nc.Beam("halo", emittance=EMITTANCE)
        simulation = nc.Simulation(line, beam, collimation=nc.Collimation())
        swings = simulation.goal.seeds(simulation, 2000)[-1]
        distances.append({round(each.lambdas[0] / (4 * 18 * EMITTANCE)) for each in swings})
    assert [-below in each for each in distances] == [False, True]


def test_a_swing_keeps_off_the_synchrotron_sidebands():
    """With Qs as large as the tune shift at the jaw, 4e4 · 18ε, they are 1, 2 and 3 shifts away."""
    shift, distances = 4e4 * 18 * EMITTANCE, {}
    line = thick_line(ring_study("L", set=PLAIN_KNOBS | {"qs": shift}))
    for spread in (0, 3e-4):
        beam = nc.Beam("halo", emittance=EMITTANCE, momentum_spread=spread)
        simulation = nc.Simulation(line, beam, collimation=nc.Collimation())
        swings = simulation.goal.seeds(simulation, 2000)[-1]
        distances[spread] = {round(each.lambdas[0] / (4 * 18 * EMITTANCE)) for each in swings}
    assert distances[0] >= {-1, -2, -3, -4}
    assert distances[3e-4] == distances[0] - {-1, -2, -3, 2, 3}
