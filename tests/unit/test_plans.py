"""A plan is played as it is, and is held to the kicker's limits by every command."""

import json
import pickle

import numpy as np
import pytest
from helpers import INPUTS, STORED, by_id
from hypothesis import given
from hypothesis import strategies as st

import nlcool_xsuite as nc
from nlcool_xsuite.files.tables import write_table
from studies.rings import ring_study, thick_line

P0 = ring_study("P0", kick="10sigma", particles=400)
QUICK = {"max_turns": 1500, "effort": 0.03}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder as a design leaves it, on a sideband and with a limit on the length."""
    out = tmp_path_factory.mktemp("plans") / "saved"
    given = {"schedule": INPUTS / "p0.json", "sideband": 2, "max_turns": 6000, "out": out}
    return out, nc.run_study(P0.updated(given))


def table_of(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@given(st.integers(0, 2**30), st.sampled_from([0, -1, 3]))
def test_a_table_gives_every_particle_the_kick_of_its_formula(tmp_path_factory, seed, sideband):
    random, turns = np.random.default_rng(seed), np.arange(200)
    knots = np.r_[0, np.sort(random.uniform(0, 200, 6)), 200]
    pulse = nc.Schedule(*random.normal(size=(2, 8)), turns=knots, phase=random.uniform(0, 7))
    line = nc.one_turn_map()
    dipole = nc.install(line, pulse, omega2=-0.02, sideband=sideband)
    path = tmp_path_factory.mktemp("table") / "waveform.csv"
    write_table(path, nc.Waveform.of(line, dipole).turn_pieces())
    table, plan = table_of(path), nc.load_plan(path)
    assert plan.sideband == sideband
    for delay, tolerance in ((0.0, 1e-9), (1e-4, 1e-3)):  # −ζ/C. The amplitude changes meanwhile.
        lead = 2 * np.pi * (sideband + table["drive_tune"]) * delay
        stated = table["amplitude_rad"] * np.cos(table["phase_rad"] + lead)
        for drive in (dipole.drive, plan.drive):
            found = drive.kick(turns + delay, sideband)
            np.testing.assert_allclose(found, stated, atol=tolerance * drive.peak_kick)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_the_waveforms_of_earlier_releases_play(version):
    path = STORED / version / "result" / "waveform.csv"
    table, drive = table_of(path), nc.load_plan(path).drive
    np.testing.assert_allclose(
        drive.kick(table["turn"]), table["kick_rad"], atol=drive.peak_kick / 100
    )


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("turn,amplitude_rad,drive_tune\n0,0,0.2\n10,1e-6,0.2", "a row for each turn"),
        ("turn,amplitude_rad,drive_tune,kick_rad\n0,2e-6,0.5,1e-6\n1,2e-6,0.5,-1e-6", "in row 1"),
        ("turn,amplitude_rad,drive_tune,phase_rad\n0,0,0.2,0\n1,1e-6,0.2,2", "does not advance"),
        ("turn,amplitude_rad,drive_tune,sideband\n0,0,0.2,1\n1,1e-6,0.2,2", "same whole number"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(tmp_path, rows, words):
    (tmp_path / "w.csv").write_text(rows)
    with pytest.raises(nc.FileError, match=words):
        nc.load_plan(tmp_path / "w.csv")


@pytest.mark.parametrize("model", ["line", "resonant", "averaged"])
def test_a_drives_first_phase_turns_the_beam_with_it(model):
    """The ring is round in phase space, so only the phase against the beam counts."""
    line = thick_line(P0.updated({"set": {"qs": 0}}))
    line["qx"], (turns, lambdas, mus) = 6.25, nc.ProtocolC(7e-6, t1=300).knots
    finals = []
    for phase in (0.0, 1.0):
        point = np.sqrt(2 * 7e-6) * np.exp(1j * (phase + np.arange(8) / 8))
        beam = line.build_particles(x=4 * point.real, px=-point.imag / 4)
        pulse = nc.Schedule(lambdas, mus, turns=turns, phase=phase)
        finals.append(nc.Simulation(line, beam, model=model).track(pulse, beam).outcome.after)
    np.testing.assert_allclose(*finals, atol=0.03 * 7e-6)


def test_its_own_waveform_gives_the_same_result(saved):
    out, first = saved
    again = nc.run_study(P0.updated({"schedule": out / "waveform.csv"}))
    assert (again.sideband, again.verdict) == (2, first.verdict)
    assert again.cooling_ratio == pytest.approx(first.cooling_ratio, abs=1e-3)
    with pytest.raises(nc.InputError, match="on sideband 2"):
        nc.run_study(P0.updated({"schedule": out / "waveform.csv", "sideband": 1}))
    with pytest.raises(nc.FileError, match="load_plan"):
        nc.load_schedule(out / "waveform.csv")


def test_a_waveform_stays_as_it_is_in_another_ring(saved):
    out, first = saved
    other = {"qx": 6.212, "det_xx": 600, "betx": 20}
    result = nc.run_study(P0.updated({"schedule": out / "waveform.csv", "set": other}))
    turns, line = np.arange(first.schedule.num_turns), thick_line(P0.updated({"set": other}))
    for drive in (result.drive, nc.install(line, first.plan).drive):
        np.testing.assert_allclose(drive.kick(turns), first.drive.kick(turns), atol=1e-12)
    assert result.cooling_ratio > 0.9


def test_a_scan_plays_the_saved_pulse_and_designs_none(saved):
    out, first = saved
    study = nc.load_study(out / "study.toml").updated({"vary": ["set.det_xx=300,600"]})
    columns = nc.run_scan(study).columns
    assert columns["peak_kick_rad"] == pytest.approx([first.drive.peak_kick] * 2)
    assert list(columns["num_turns"]) == [first.schedule.num_turns] * 2
    assert columns["cooling_ratio"][0] == pytest.approx(first.cooling_ratio)


def test_a_study_that_names_a_schedule_is_not_designed_again(saved):
    out, first = saved
    with pytest.warns(UserWarning, match="not designed again"):
        again = nc.run_study(nc.load_study(out / "study.toml"), design=True)
    assert again.cooling_ratio == first.cooling_ratio


def test_a_note_says_how_far_a_schedule_has_followed_the_ring(saved, nlcool):
    study = saved[0] / "study.toml"
    assert "followed" not in nlcool("run", study).err
    said = nlcool("run", study, "--set", "qx=6.212", "--set", "betx=64").err
    assert "Note: The schedule was made for a ring with Q = 0.210000" in said
    assert "moved by up to +0.002, and its kick by -50.0%" in said
    assert "waveform.csv" in said


def test_an_earlier_releases_schedule_knows_its_ring_from_the_summary():
    study = nc.load_study(STORED / "v3" / "result" / "study.toml")
    with pytest.warns(UserWarning, match="has followed this ring"):
        nc.run_study(study.updated({"set": {"tune": 0.415}, "tune_error": 0}))


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_kick": "0.1urad"}, "max_kick"),
        ({"max_sweep": 1e-3}, "max_sweep"),
        ({"max_slew": 1e-7}, "max_slew"),
        ({"rise_time": 900}, "rise_time"),
        ({"max_turns": 999}, "lasts 1,000 turns"),
        ({"band": "100.5kHz:102kHz"}, "out of the band"),
    ],
)
def test_a_pulse_that_the_kicker_cannot_play_fails(limit, words):
    result = nc.run_study(P0.updated({"t1": 500, "mu_star": 2e-8} | limit))
    assert (result.verdict, result.judgement.fault) == ("fails", "kicker")
    assert words in result.judgement.reason
    assert result.safe_tune_error == (0, 0)


@pytest.mark.parametrize("ring", [P0, nc.Study.of({"particles": 400})])
def test_so_it_does_in_a_scan(ring):
    columns = nc.run_scan(ring.updated({"t1": 2000, "vary": ["max_kick=0.1urad,50mrad"]})).columns
    assert columns["verdict"] == ["fails", "verified"]


@pytest.mark.usefixtures("unexplained")
def test_the_rise_time_holds_on_the_turns_that_are_played():
    found = nc.run_study(P0.updated(QUICK | {"rise_time": 500}), design=True)
    amplitudes = np.r_[0, found.drive.amplitude(np.arange(found.schedule.num_turns)), 0]
    assert np.abs(amplitudes).max() / np.abs(np.diff(amplitudes)).max() >= 500
    assert found.verdict == "verified"


@pytest.mark.usefixtures("unexplained")
def test_a_band_that_just_holds_the_beams_tunes_gets_a_design():
    found = nc.run_study(P0.updated(QUICK | {"band": "99kHz:102kHz"}), design=True)
    hertz = found.waveform.frequency(np.arange(found.schedule.num_turns))
    assert (found.verdict, hertz.min() >= 99e3, hertz.max() <= 102e3) == ("verified", True, True)


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_time_holds_in_the_ring_that_is_chosen():
    free = {"free": ["set.circumference=900:1000"], "max_turns": "3ms", "effort": 0.03}
    found = nc.run_study(P0.updated(free), design=True)
    assert found.ring.circumference >= 900
    assert 0 < found.seconds <= 3e-3


def test_a_result_keeps_what_it_says_of_errors_through_a_file_and_a_pickle(saved):
    out, first = saved
    stored = json.loads((out / "summary.json").read_text())
    low, high = stored["safe_tune_error"]
    assert low < 0 < high
    for again in (nc.load_result(out), pickle.loads(pickle.dumps(first))):
        assert list(again.safe_tune_error) == [low, high]
        assert again.standard_error == pytest.approx(stored["standard_error"])
        assert list(again.not_modelled) == stored["not_modelled"]
        np.testing.assert_array_equal(by_id(again.after, "x"), by_id(first.after, "x"))


def test_a_signal_is_never_aliased_and_says_its_size_and_sign(saved, nlcool, tmp_path):
    out, first = saved
    refused = nlcool("export", out, "--signal", "s.csv", "--samples-per-turn", 2, code=1)
    assert "at least 5" in refused.err
    said = nlcool("export", out, "--signal", "s.npy", "--samples-per-turn", 5).err
    signal = np.load(tmp_path / "s.npy")
    assert f"{len(signal):,} samples, 5 to a turn, in about 0.8 MB" in said
    assert "opposite sign to its kick_rad" in said
    kicks = table_of(out / "waveform.csv")["kick_rad"]
    np.testing.assert_allclose(signal["kick_rad"][::5], kicks, atol=1e-11)
    np.testing.assert_allclose(signal["field_Tm"][::5], -kicks * first.ring.rigidity, atol=1e-9)
