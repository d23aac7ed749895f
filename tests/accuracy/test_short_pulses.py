"""The designer chooses the length. The full study is studies/short_pulses.py."""

import numpy as np
import pytest
import xtrack as xt
from helpers import thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.designer import shortening
from nlcool_xsuite.search.ladder import Search
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.study.preparation import Workbench
from nlcool_xsuite.tracking.adjoint import Adjoint
from nlcool_xsuite.tracking.evaluator import Evaluator
from studies.rings import ring_study, thick_line


@pytest.fixture(scope="module")
def ring_p():
    return Workbench(ring_study("P", kick="10sigma")).simulation()


def test_the_gradient_is_that_of_finite_differences():
    """With bent tori and slow synchrotron motion, against the model in double precision."""
    beam = nc.Beam("kicked", 1e-5, 2e-7, emittance_other=2e-7, momentum_spread=3e-4)
    nc.make_thin(line := nc.load_line("fodo", knobs={"vrf": 0.02, "ksf": 0.18}))
    simulation = nc.Simulation(line, beam)
    assert {"BENT": 1, "MODULATED": 1}.items() <= dict(simulation.reduced.program.constants).items()
    sample, knots, units = simulation.sample(96), np.linspace(0, 400, 7), 1e-5 ** np.c_[[1, 1.5]]
    pulse = units * [[5, 4, 5, 3, 2, 1, 0], [0, 1, 2, -1, 1.5, 1, 0]]
    model, ring = simulation.reduced, simulation.ring

    def ratio(curves):
        (outcome,) = Evaluator(simulation, sample).outcomes(nc.Schedule(*curves, turns=knots))
        grid = np.linspace(0, model.reach, 2000)
        after = np.interp(outcome.after, ring.tori.mean_linear_action(grid), grid)
        return after.mean() / np.mean(np.abs(ring.tori.straighten(sample.driven)) ** 2 / 2)

    (cost,), (slopes,) = Adjoint(simulation, [sample], [nc.Errors()]).at(knots)(pulse[None], 0)
    nudges = 1e-3 * units * np.eye(14).reshape(14, 2, 7)
    expected = [(ratio(pulse + each) - ratio(pulse - each)) / 2e-3 for each in nudges]
    assert cost == pytest.approx(ratio(pulse), rel=1e-4)
    assert (slopes * units).ravel() == pytest.approx(expected, abs=0.003 * np.abs(expected).max())


@pytest.mark.long
def test_a_thin_annulus_is_cooled_in_20_natural_times_as_line_track_sees_it():
    line = thick_line(ring_study("P"))
    bound = int(20 / (2 * np.pi * 300 * 1e-5))
    found = nc.design(line, action=1e-5, max_turns=bound)
    beam = nc.annulus(line, 1e-5, 256, seed=3)
    nc.install(line, found.schedule)
    line.track(beam, num_turns=bound)
    assert (found.verdict, found.schedule.num_turns <= bound) == ("verified", True)
    assert nc.mean_action(line, beam) < 0.05 * 1e-5


@pytest.mark.long
def test_the_shortest_of_the_nearly_best_is_returned_and_the_trade_is_shown(tmp_path):
    study = ring_study("P", kick="10sigma", effort=0.3, out=str(tmp_path))
    result = nc.run_study(study, design=True)
    trade = nc.load_result(tmp_path).summary()["trade"]
    best = min(row["figure"] for row in trade if not row["harm"])
    good = [row["turns"] for row in trade if row["figure"] <= 1.01 * best and not row["harm"]]
    assert [row["turns"] for row in trade if row["chosen"]] == [min(good)]
    assert result.schedule.num_turns == min(good) < 4000 < max(row["turns"] for row in trade)
    assert "The best pulse of each length" in (tmp_path / "report.html").read_text()
    again = nc.run_study(nc.load_study(tmp_path / "study.toml"))
    assert (again.cooling_ratio, again.details["warnings"]) == (
        result.cooling_ratio,
        result.details["warnings"],
    )


def test_a_given_length_leaves_the_dipole_off_for_the_turns_that_do_not_help(ring_p):
    search = Search(ring_p, Limits(num_turns=12_000), 0, 0.3).run()
    on = np.flatnonzero(search.best(np.arange(12_000))[1])
    assert (search.best.num_turns, on[-1] < search.best.origin["pulse_turns"] < 4000) == (
        12_000,
        True,
    )


@pytest.mark.long
def test_more_turns_or_more_effort_only_add_to_the_pulses(ring_p):
    def costs(natural_times, effort):
        bound = int(natural_times * ring_p.ring.natural_time)
        search = Search(ring_p, Limits(max_turns=bound), 1, effort).run()
        return {pulse.schedule.num_turns: pulse.score.cost for pulse in search.pulses}

    short, longer, harder = costs(10, 1), costs(14, 1), costs(10, 2)
    (turns,) = short
    assert min(longer.values()) <= short[turns] >= harder[turns]


@pytest.mark.long
def test_a_rise_time_and_a_band_are_kept_and_named():
    line = thin_fodo()
    ring = nc.characterize(line, 1e-5)
    band = ring.revolution_frequency * (ring.tune + ring.tune_shift * np.array([-3.01, 3.01]))
    found = nc.design(
        line, action=1e-5, max_turns=1000, rise_time=450, band=tuple(band), effort=0.1, verify=False
    )
    turns = np.arange(found.schedule.num_turns)
    amplitude, hertz = found.result.drive.amplitude(turns), found.result.waveform.frequency(turns)
    assert np.abs(np.diff(amplitude)).max() <= found.result.drive.peak_kick / 450
    assert band[0] <= hertz.min() <= hertz.max() <= band[1]
    assert any("rise_time = 450 binds" in message for message in found.messages)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_turns": 1000, "max_turns": 2000}, "drop one"),
        ({"max_turns": 5}, "max_turns must be at least 10"),
        ({"max_turns": 1000, "rise_time": 600}, "cannot rise and fall"),
        ({"rise_time": -1}, "rise_time"),
    ],
)
def test_lengths_that_make_no_sense_are_refused(options, words):
    with pytest.raises(nc.InputError, match=words):
        nc.design(nc.one_turn_map(), action=0.05, **options)


def test_the_waveform_table_replays_a_drive_whose_phase_reverses():
    ring = nc.characterize(nc.one_turn_map(), 0.05)
    waveform = nc.Waveform.in_ring(ring, nc.Schedule([0.2, 0.1, 0], [0, 0.01, -0.02], 400))
    (table,) = waveform.turn_pieces()
    tunes = table["drive_tune"]
    phase = 2 * np.pi * np.append(0, np.cumsum(tunes[1:] + tunes[:-1]) / 2)
    assert table["amplitude_rad"] * np.cos(phase) == pytest.approx(table["kick_rad"], abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("slip_factor", [0.022, -0.022])
def test_the_model_knows_that_the_action_drives_the_synchrotron_motion(slip_factor):
    """Under one pulse, the ring with Q′ = 1 departs from that with none, and the model with it."""
    ratios = {}
    for dqx in (0, 1):
        knobs = {"dqx": dqx, "qs": 1e-3, "slip_factor": slip_factor}
        study = ring_study("P", kick="10sigma", momentum_spread=0, set=knobs)
        simulation = Workbench(study).simulation()
        action, beam = simulation.ring.action, simulation.particles(512)
        lambdas, mus = np.array([4, 4, 4, 2.5, 1, -0.5]), np.array([0, 0.2, 1.2, 4, 1.8, 0])
        pulse = nc.Schedule(action * lambdas, action**1.5 * mus, 24_000)
        ratios[dqx] = [
            each.track(pulse, beam).cooling_ratio for each in (simulation, simulation.modelled())
        ]
    assert abs(ratios[1][0] - ratios[0][0]) > 0.015
    for tracked, modelled in ratios.values():
        assert modelled == pytest.approx(tracked, abs=0.002)


@pytest.mark.long
def test_a_pulse_that_slowly_loses_the_bunchs_edge_is_shortened(monkeypatch):
    """The losses stand for those of a real ring, which take minutes to track."""
    monkeypatch.setattr(
        "nlcool_xsuite.designer.shortening._edge_losses",
        lambda simulation, pulse, size: 1e-3 * (pulse.num_turns > 6000),
    )
    study = ring_study("P", kick="10sigma", set={"dqx": 0}, effort=0.1, max_turns=12_000)
    wary, bold = (nc.run_study(study.updated({"max_lost": x}), design=True) for x in (None, 0.01))
    assert wary.schedule.num_turns <= 6000 < bold.schedule.num_turns
    assert "The pulse is kept to" in " ".join(wary.details["design"]["messages"])
    assert len(wary.details["attempts"]) == 1


@pytest.mark.long
def test_the_edges_losses_are_a_share_of_the_whole_beam():
    """A jaw at a dispersion takes the largest momenta, and with the drive it takes more."""
    line, beam = thin_fodo(), nc.Beam("annulus", 1e-5, momentum_spread=1e-3)
    ring = nc.characterize(line, 1e-5)
    half = np.sqrt(2 * 1.1e-5 * ring.beta) + 2.5e-3 * abs(ring.dispersion)
    line.append("jaw", xt.LimitRect(min_x=-half, max_x=half))
    simulation = nc.Simulation(line, beam)
    swing = nc.Schedule(-8e-5, np.array([0, 0.9, 0]) * 1e-5**1.5 * 4, 1500)
    everyone = simulation.particles(16384, seed=3)
    driven, idle = (
        simulation.track(each, everyone).lost for each in (swing, nc.Schedule(0, 0, 1500))
    )
    assert 20 < driven - idle < 200
    found = shortening._edge_losses(simulation, swing, 256)
    assert found == pytest.approx((driven - idle) / 16384, rel=0.5)
