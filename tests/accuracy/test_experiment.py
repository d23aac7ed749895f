"""From control-room numbers to settings, and whether to believe the design."""

import numpy as np
import pytest
import xtrack as xt
from helpers import thin_fodo
from scipy.constants import physical_constants, speed_of_light
from scipy.interpolate import PchipInterpolator

import nlcool_xsuite as nc
from nlcool_xsuite.search.shape import monotone_cubics
from studies.rings import ring_study


def design(name, **changes):
    return nc.run_study(ring_study(name, **{"effort": 0.15} | changes), design=True)


def messages(result):
    return " ".join(result.details["design"]["messages"])


@pytest.mark.long
def test_the_band_picks_the_sideband_that_cancels_the_chromaticity():
    wide, narrow = (
        design("P", kick="10sigma", turns=40_000, band=band)
        for band in ("40kHz:25MHz", "40kHz:1MHz")
    )
    assert (wide.sideband, wide.verdict) == (round(1 / 0.022 - 0.21), "verified")
    assert wide.cooling_ratio < 0.345
    assert narrow.waveform.frequency(narrow.schedule.knots.turns).max() < 1e6
    assert "reaches 21.5 MHz" in messages(narrow)
    assert "Chromaticity holds it back" in messages(narrow)


@pytest.mark.long
def test_a_free_knob_is_chosen_and_stored(tmp_path):
    result = design(
        "P", kick="10sigma", turns=10_000, effort=0.1, free=["set.dqx=-3:1"], out=str(tmp_path)
    )
    (chosen,) = nc.load_result(tmp_path).summary()["settings"].values()
    assert abs(chosen) < 0.3
    assert (result.verdict, "Chose dqx" in messages(result)) == ("verified", True)
    assert (tmp_path / "settings.png").exists()
    again = nc.run_study(nc.load_study(tmp_path / "study.toml"))
    assert again.cooling_ratio == result.cooling_ratio


@pytest.mark.long
def test_a_drive_that_follows_the_ripple_cancels_it(tmp_path):
    seconds = np.linspace(0, 1.8, 3601)
    table = np.column_stack([1e3 * seconds, 2 * 9.4e-4 * np.sin(2 * np.pi * 5 * seconds)])
    np.savetxt(path := tmp_path / "ripple.csv", table, delimiter=",", header="time [ms],tune_shift")
    base = {"kick": "6sigma", "t1": 10_000, "mu_star": 1.5e-11}
    calm, followed, ignored = (
        nc.run_study(ring_study("L", **base, **changes))
        for changes in ({}, {"tune_curve": str(path)}, {"tune_curve": str(path), "follow": False})
    )
    print("ratios:", calm.cooling_ratio, followed.cooling_ratio, ignored.cooling_ratio)
    assert followed.cooling_ratio == pytest.approx(calm.cooling_ratio, abs=0.01)
    assert ignored.cooling_ratio > calm.cooling_ratio + 0.1
    assert ignored.details["expected"] == pytest.approx(ignored.cooling_ratio, abs=0.04)
    with pytest.raises(nc.InputError, match="extend the curve"):
        nc.run_study(ring_study("L", **base | {"t1": 20_000}, tune_curve=str(path)))


@pytest.mark.long
def test_x_and_then_y_are_cooled(tmp_path):
    common = {"turns": 30_000, "set": {"dqx": 0, "dqy": 0}, "effort": 0.1}
    first = design("P", kick="10sigma", kick_other="10sigma", out=str(tmp_path), **common)
    second = design("P", beam=str(tmp_path), plane="y", **common)
    assert (first.verdict, second.verdict) == ("verified", "verified")
    assert first.cooling_ratio < 0.45
    assert second.cooling_ratio < 0.6
    assert second.ring.action == pytest.approx(51 * 2e-6 / 14.921, rel=0.05)


def with_jaw(gap):
    line = thin_fodo()
    beta = nc.characterize(line, 1e-5).beta
    half = np.sqrt(2 * gap * 1e-5 * beta)
    line.append("jaw", xt.LimitEllipse(a=half, b=1.0))
    return line


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_beam_that_is_lost_is_never_passed():
    line = with_jaw(1.5)
    beam = nc.Beam("annulus", 1e-5, emittance_other=1e-7, momentum_spread=2e-3)
    for verify in (False, True):
        found = nc.design(line, beam, num_turns=3000, effort=0.03, verify=verify, num_particles=128)
        assert found.verdict == "fails"
        assert "lost" in found.result.details["verdict_reason"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("gap", "spread", "fault", "words"),
    [
        (1.3, 0, "driven_losses", "most at jaw; take a smaller max_kick"),
        (0.9, 0, "undriven_losses", "lost with no drive too; take a smaller action"),
        (1.5, 6e-4, "undriven_losses", "no drive too and are far off momentum"),
    ],
)
def test_losses_are_put_down_to_their_cause(gap, spread, fault, words):
    """The ring is measured for a smaller beam, which the jaw would otherwise refuse."""
    beam = nc.Beam("annulus", 1e-5, momentum_spread=spread)
    line = with_jaw(gap)
    simulation = nc.Simulation(line, nc.Beam("annulus", 5e-6, momentum_spread=spread))
    mu = 4e-8 * (fault == "driven_losses")
    schedule = nc.Schedule(4e-5, lambda t: mu * t / 2000, 2000)
    result = simulation.run(schedule, beam.particles(thin_fodo(), 256))
    assert result.details["fault"] == fault
    assert words in result.details["verdict_reason"]


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_kick_that_loses_particles_is_weakened(monkeypatch):
    """If no probe finds the action at which they are lost."""
    monkeypatch.setattr("nlcool_xsuite.designer.solving.probe", lambda *_: None)
    beam = nc.Beam("annulus", 1e-5, momentum_spread=2e-4)
    found = nc.design(with_jaw(1.6), beam, num_turns=8000, effort=0.1, num_particles=512)
    first, second = (each.result for each in found.attempts[:2])
    assert second.drive.peak_kick <= 0.6 * first.drive.peak_kick
    assert found.result.lost < first.lost


@pytest.mark.long
def test_a_design_keeps_within_an_aperture():
    found = nc.design(with_jaw(1.45), action=1e-5, num_turns=8000, effort=0.15)
    assert (found.verdict, found.result.lost) == ("verified", 0)
    assert found.cooling_ratio < 0.5


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_harm_at_the_drives_amplitudes_leads_to_a_second_design():
    """The tori are measured on momentum, and only the probe knows of the dispersion."""
    beam = nc.Beam("annulus", 1e-5, momentum_spread=2e-4)
    found = nc.design(with_jaw(1.6), beam, num_turns=8000, effort=0.15)
    assert "The next stays below the action" in found.messages[0]
    assert (found.verdict, found.cooling_ratio < 0.9) == ("verified", True)


def test_space_charge_is_that_of_a_round_gaussian_bunch():
    changes = {"kick": "10sigma", "kick_other": "10sigma", "t1": 100, "particles": 8}
    result = nc.run_study(ring_study("P", intensity=1e12, space_charge=False, **changes))
    gamma = np.hypot(14, 0.938272) / 0.938272
    radius = physical_constants["classical electron radius"][0] / 1836.153
    length = 5e-4 * 0.022 * 628.3185 / (2 * np.pi * 5e-4)
    bunching = np.sqrt(2 * np.pi) * length / 628.3185
    expected = 1e12 * radius / (4 * np.pi * np.sqrt(1 - gamma**-2) * gamma**2 * 2e-6 * bunching)
    (warning,) = (text for text in result.details["warnings"] if "Space charge" in text)
    assert float(warning.split()[7]) == pytest.approx(-expected, rel=0.05)
    assert result.verdict != "verified"


@pytest.mark.parametrize(
    ("kick", "action"),
    [("4mm", 16e-6 / 32), ("200urad", 16 * 4e-8 / 2), ("6sigma", 36e-6 / 14.921)],
)
def test_a_kick_in_any_unit(kick, action):
    result = nc.run_study(ring_study("P", kick=kick, t1="1ms", particles=4))
    assert result.ring.action == pytest.approx(action, rel=1e-4)
    assert result.schedule.num_turns == 2 * round(1e-3 * 0.99776 * speed_of_light / 628.3185)


def test_a_strong_linear_bucket_is_not_taken_for_a_sine():
    knobs = {"circumference": 6911.5, "qx": 20.13, "qy": 20.18, "betx": 100, "det_xx": 900}
    line = nc.simple_ring(p0c=26e9, qs=0.0152, slip_factor=1.8e-3, **knobs)
    assert nc.characterize(line, 1e-6).omega2 == pytest.approx(2 * np.pi * 900, rel=1e-3)


def test_the_shapes_cubics_are_scipys():
    random = np.random.default_rng(0)
    spans, points = random.uniform(0.1, 3, 10), random.normal(size=(2, 11))
    times = np.append(0, np.cumsum(spans))
    at = np.interp(np.arange(241) / 24, range(11), times)
    np.testing.assert_allclose(
        monotone_cubics(spans, points), PchipInterpolator(times, points.T)(at).T, atol=1e-12
    )


@pytest.mark.long
def test_a_narrow_free_range_is_kept():
    knobs = {"circumference": 628.3, "qy": 62.3, "betx": 16, "det_xx": 300}
    study = {"lattice": "simple", "p0c": 14e9, "action": 1e-5, "turns": 2000, "effort": 0.03}
    study |= {"set": knobs, "free": {"set.qx": (62.27, 62.28)}}
    details = nc.run_study(nc.Study.of(study), design=True).details
    assert details["tried"]["qx"]["value"]
    assert all(62.27 <= x <= 62.28 for x in details["tried"]["qx"]["value"])
    assert 62.27 <= details["settings"]["set.qx"] <= 62.28


@pytest.mark.long
@pytest.mark.parametrize("error", [nc.CoolingError("it is unstable"), KeyboardInterrupt()])
def test_a_design_outlives_its_tune_diagram(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr("nlcool_xsuite.designer.solving.ring_record", fail)
    found = nc.design(nc.one_turn_map(), action=0.05, num_turns=2000, effort=0.03)
    assert found.verdict == "verified"
    assert ("interrupted" if found.interrupted else "no tune diagram") in " ".join(found.messages)
