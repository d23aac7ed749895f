"""Errors are real rings, stated errors are true, and a verdict names what it does not cover."""

import numpy as np
import pytest
from helpers import INPUTS, by_id, thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.beams.bounds import Measured
from nlcool_xsuite.elements import Trombone
from nlcool_xsuite.elements.trombone import mode_numbers
from nlcool_xsuite.simulation.verdict import Check, Evidence, Fault, Loss, judge
from nlcool_xsuite.simulation.verifying import look
from nlcool_xsuite.study.preparation import Workbench
from studies import real_errors, true_errors, verdict_rates
from studies.rings import ring_study, thick_line
from studies.verdict_rates import EMITTANCE, KICKED, TURNS, ring

P0 = ring_study("P0", kick="10sigma", schedule=INPUTS / "p0.json", particles=400)
COOLS = nc.ProtocolC(1.3 * KICKED.action, 1.6 * KICKED.action**1.5, t1=TURNS // 2)


@pytest.mark.long
@pytest.mark.parametrize(("plane", "volts"), [("x", 0.0), ("x", 0.01), ("y", 0.01)])
def test_a_trombone_moves_the_tune_and_the_chromaticity_and_is_symplectic(plane, volts):
    line, method = thin_fodo(vrf=volts), "6d" if volts else "4d"
    before, index = line.twiss(method=method), len(line.element_names) // 3
    numbers = np.r_[mode_numbers(before, index, plane), 3e-3, 0, 0, 0, 2.0, 0, 0, 0, 0]
    line = copy_line(line, insert={"trombone": Trombone(numbers=numbers)}, index=index)
    after, other = line.twiss(method=method), "xy".replace(plane, "")
    moves = [after[key] - before[key] for key in (f"q{plane}", f"dq{plane}", f"q{other}")]
    assert moves == pytest.approx([3e-3, 2.0, 0], rel=0.01, abs=1e-6)
    for key in ("betx", "bety", "dx"):
        assert after[key][0] == pytest.approx(before[key][0], rel=1e-4)
    form = np.kron(np.eye(3), [[0, 1], [-1, 0]])
    np.testing.assert_allclose(after.R_matrix.T @ form @ after.R_matrix, form, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("model", ["line", "resonant"])
@pytest.mark.parametrize(
    ("errors", "knobs"),
    [
        (nc.Errors(tune=-3e-4), {"qx": 6.2097}),
        (nc.Errors(omega2=0.2), {"det_xx": 360}),
        (nc.Errors(chromaticity=1), {"dqx": 1}),
        (nc.Errors(kick=-0.45), {}),
    ],
)
def test_a_ring_error_is_the_ring_with_that_knob_turned(model, errors, knobs):
    simulation = Workbench(P0.updated({"model": model})).simulation()
    beam = simulation.particles(1024)
    ours = simulation.run(nc.load_schedule(P0.schedule), beam, ring_error=errors)
    line = thick_line(P0.updated({"set": knobs}))
    nc.install(line, ours.plan).scale = 1 + errors.kick
    before = nc.mean_action(line, beam)
    nc.track(line, beam, ours.schedule.num_turns)
    assert ours.cooling_ratio == pytest.approx(nc.mean_action(line, beam) / before, abs=0.008)
    assert ours.cooling_ratio > 0.35  # It is 0.33 with no error.


@pytest.mark.long
@pytest.mark.parametrize("model", ["line", "resonant"])
def test_a_ripple_is_that_of_a_lens(model):
    study, turns = P0.updated({"model": model}), np.arange(0.0, 6000, 10)
    simulation, pulse = Workbench(study).simulation(), nc.load_schedule(P0.schedule)
    curve = nc.TuneCurve(turns, 3e-4 * np.sin(2 * np.pi * turns / 900 + 1), follow=False)
    lens = nc.Simulation(thick_line(study), simulation.beam, tune_curve=curve)
    beam, ripple = simulation.particles(1024), nc.Errors(0, 0, 0, 0, 3e-4, 900, 1)
    expected = lens.run(pulse, beam).cooling_ratio
    assert expected > 0.4
    assert simulation.run(pulse, beam, ring_error=ripple).cooling_ratio == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.long
def test_a_tune_error_onto_a_resonance_loses_what_stock_tracking_loses():
    ours, advanced, matched = real_errors.resonance_losses(0.04, 256)
    assert advanced > 100
    assert (ours, matched) == pytest.approx((advanced, advanced), abs=15)


@pytest.mark.long
def test_a_resonance_inside_the_stated_range_is_seen():
    simulation = nc.Simulation(real_errors.fodo(), nc.Beam("kicked", 1e-5, 2e-7))
    pulse, beam = nc.ProtocolC(1e-5, t1=500), simulation.particles(256)
    result = simulation.run(pulse, beam, errors=nc.Errors(tune=0.1))
    lost = {each["errors"]["tune"]: each["lost"] for each in result.details["worst_cases"]}
    assert (result.verdict, lost[-0.1], lost[0.1]) == ("fails", 0, 0)
    assert max(lost.values()) > 20


@pytest.mark.long
def test_the_core_is_safe_at_the_edges_of_the_safe_tune_error_and_not_far_beyond(tmp_path):
    study = real_errors.HALO.updated({"schedule": INPUTS / "l_halo.json", "tolerance": True})
    result = nc.run_study(study.updated({"out": tmp_path / "out"}))
    assert [label for label, _ in result.rows()][:2] == ["Verdict", "Safe tune error"]
    for edge in result.safe_tune_error:
        _, lost, growth = real_errors.cleaned(result.plan, edge, 2**15)
        assert (lost < 1e-3, growth < 0.005) == (True, True)
    _, lost, growth = real_errors.cleaned(
        result.plan, 3 * min(result.safe_tune_error, key=abs), 2**15
    )
    assert lost > 1e-3 or growth > 0.005
    table = np.genfromtxt(
        tmp_path / "out" / "tolerance.csv", delimiter=",", names=True, max_rows=21
    )
    assert {"lost_share", "core_lost", "core_growth", "peak_loss_rate"} <= {*table.dtype.names}
    near = np.abs(table["size"] - 2e-4).argmin()  # A replay by another code gave 5e-3 there.
    assert (2e-3 < table["core_lost"][near] < 1e-2, table["keeps_limits"][near]) == (True, 0)


def test_a_narrow_safe_range_gets_a_warning():
    study = P0.updated({"set": {"det_xx": 30, "det_xy": 0}, "schedule": None, "t1": 20_000})
    summary = nc.run_study(study.updated({"particles": 300, "model": "resonant"})).summary()
    assert 0 < min(np.abs(summary["safe_tune_error"])) < 1e-4
    assert any("safe only for tune errors" in each for each in summary["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("name", true_errors.CASES)
def test_the_stated_error_is_the_scatter_of_the_seeds(name):
    size = 4096 if name == "a halo" else None
    values, errors = np.transpose(list(true_errors.figures(name, range(40), size)))
    assert 0.7 < np.sqrt(np.mean(errors**2)) / values.std(ddof=1) < 1.4


@pytest.mark.long
def test_looking_many_times_verifies_a_loss_at_its_limit_at_most_once_in_twenty():
    """With independent particles, which are the worst case."""
    random, limit, verified = np.random.default_rng(0), 2e-3, 0
    for _ in range(trials := 1500):
        size, hits, more = 0, 0, 1024
        for number in range(20):
            size, hits = size + more, hits + random.binomial(more, limit)
            share = Measured(hits / size, hits**0.5 / size, 1 / size)
            evidence = Evidence(size, [Loss(share, hits, 0, "")], [], limit)
            verdict, more = look(evidence, number, 2**18)
            if not more:
                break
        verified += verdict.status == "verified"
    assert verified / trials < 0.05


def test_a_gain_that_is_verified_at_one_confidence_fails_at_no_other():
    gain = Check("the change", Measured(-0.003, 0.001), -1e-3, Fault.NO_GAIN, "none", 9e-3)
    evidence = Evidence(1024, [Loss(Measured(0, 0, 1 / 1024), 0, 0, "")], [gain])
    assert [judge(evidence, x).status for x in (0.95, 0.99)] == ["verified", "unverified"]


@pytest.mark.parametrize("count", [1, 2])
def test_a_halo_of_one_or_two_particles_has_a_large_error(count):
    line, limits = ring(), nc.Collimation(emittance=EMITTANCE)
    sizes = np.r_[np.linspace(0.1, 2, 100), [5.9] * count] * (16 * EMITTANCE) ** 0.5
    beam = line.build_particles(x=sizes)
    result = nc.Simulation(line, beam, collimation=limits).run(verdict_rates.carrier(12), beam)
    assert result.goal.figure(result.outcome).error >= 1 / count


@pytest.mark.long
def test_a_small_limit_on_losses_sees_the_beams_far_tail():
    """A jaw takes 5e-5 of a Gaussian that is kicked by 6 σ, since it stands 3.9 σ further out."""
    simulation = nc.Simulation(ring(jaw=9.95), KICKED, max_lost=2e-5)
    beam = simulation.particles(2**18)
    assert simulation.track(nc.Schedule(0, 0, 1000), beam, stride=1000).lost == pytest.approx(
        13, abs=7
    )


def test_the_stride_does_not_change_a_probes_verdict():
    simulation = nc.Simulation(ring(jaw=12), KICKED, model="averaged")
    swing = nc.Schedule(-12 * KICKED.action, [0, 60 * KICKED.action**1.5, 0], 2000)
    faults = [simulation.run(swing, stride=x).judgement.fault for x in (10, 2000)]
    assert faults == ["driven_probe"] * 2


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_design_counts_the_losses_that_are_permitted():
    keys = {"lattice": INPUTS / "jaw.madx", "thin": True, "kick": "10sigma", "nemitt": "0.2um"}
    study = nc.Study.of(keys | {"max_turns": 1500, "effort": 0.1})
    with pytest.raises(nc.CoolingError, match="particles are lost"):
        nc.run_study(study, design=True)
    found = nc.run_study(study.updated({"max_lost": "50%"}), design=True)
    assert (found.verdict, found.lost > 0, found.cooling_ratio < 0.45) == ("verified", True, True)
    assert not any("apertures" in each for each in found.not_modelled)


def test_what_is_not_modelled_is_listed_with_the_largest_excursion():
    result = nc.Simulation(ring(), KICKED).run(COOLS)
    listed = "; ".join(result.not_modelled)
    for words in ("apertures", "no intensity", "damper", "wakes", "beam-beam", "other bunches"):
        assert words in listed
    reach = 4e3 * np.abs(result.history.points).max()  # √β = 4, in mm.
    assert f"{reach:.3g} mm" in listed
    assert ("Not modelled", listed) in list(result.rows())


@pytest.mark.parametrize(("intensity", "verdict"), [(1e9, "verified"), (1e10, "unverified")])
def test_space_charge_is_judged_on_the_bunch_before_its_kick(intensity, verdict):
    """A prototype that tracks the charge has −3.1e-14 for each proton, and 0.375 at 1e10."""
    result = nc.run_study(P0.updated({"intensity": intensity, "space_charge": False}))
    said = " ".join(result.details["notes"] + result.details["warnings"])
    shift = float(said.split("shift the tune by ")[1].split()[0])
    assert (shift, result.verdict) == (pytest.approx(-3.1e-14 * intensity, rel=0.05), verdict)


def test_a_bunch_with_no_spread_is_asked_for_one():
    result = nc.run_study(P0.updated({"intensity": 1e9, "momentum_spread": 0}))
    assert (result.verdict, "momentum_spread" in result.judgement.reason) == ("unverified", True)


class Meter:
    """A collective element that only notes the charge which passes."""

    iscollective = True
    seen = set()  # noqa: RUF012

    def track(self, particles):
        self.seen.add(round(float(particles.weight[particles.state > 0].sum())))


@pytest.mark.filterwarnings("ignore:Line.track was used")
@pytest.mark.parametrize(
    ("intensity", "weight", "verdict"),
    [(None, 1, "unverified"), (4e6, 1, "verified"), (None, 1e4, "verified")],
)
def test_a_collective_element_gets_the_whole_charge_also_from_the_control(
    intensity, weight, verdict
):
    line = ring()
    line.append("meter", Meter())
    simulation = nc.Simulation(line, KICKED, intensity=intensity)
    beam = simulation.particles(400)
    beam.weight = weight
    Meter.seen.clear()
    result = simulation.run(COOLS, beam)
    assert result.verdict == verdict
    assert Meter.seen == {4_000_000} or "the bunch's charge" in result.judgement.reason
    np.testing.assert_allclose(by_id(result.after, "weight"), weight)
