"""Short designs. The full ones are in studies/designs.py."""

import numpy as np
import pytest
from helpers import thin_fodo, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.designer.problem import Problem
from nlcool_xsuite.designer.solving import solve
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.tracking.evaluator import Evaluator


def costs(evaluator, schedules, machines):
    return evaluator.simulation.goal.costs(evaluator, schedules, machines)


def design(beam=None, **options):
    return nc.design(nc.one_turn_map(), nc.Beam() if beam is None else beam, **options)


@pytest.mark.long
def test_thin_annulus_in_few_turns():
    found = design(num_turns=20_000, effort=0.5)
    _, lambdas, mus = found.schedule.knots
    assert found.cooling_ratio <= 0.012
    assert (found.verified, found.result.lost, found.schedule.num_turns) == (True, 0, 20_000)
    assert mus[0] == mus[-1] == 0
    assert np.abs(np.diff(lambdas)).max() < 0.15 * np.ptp(lambdas)


@pytest.mark.long
def test_kicked_gaussian_nears_its_floor():
    found = design(nc.Beam("kicked", 0.05, emittance=0.001), num_turns=50_000, effort=0.3)
    assert found.cooling_ratio == pytest.approx(0.312, rel=0.02)
    assert 0 < found.standard_error < 0.005


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_seed_decides_the_design_whatever_the_threads():
    first, second, third = (
        design(num_turns=3000, effort=0.03, seed=seed, threads=threads).schedule.to_dict()
        for seed, threads in ((1, 1), (1, 2), (2, 2))
    )
    assert first == second != third


@pytest.mark.long
@pytest.mark.parametrize(
    ("limit", "value"), [("max_kick", 3e-5), ("max_sweep", 3e-4), ("max_slew", 2e-8)]
)
def test_a_limit_is_kept_and_named(limit, value):
    found = design(num_turns=5000, effort=0.1, **{limit: value})
    drive, turns = found.result.drive, np.arange(5000)
    used = {
        "max_kick": np.abs(drive.kick(turns)).max(),
        "max_sweep": np.abs(drive.drive_tune(turns) - 0.414).max(),
        "max_slew": np.abs(np.diff(drive.drive_tune(turns))).max(),
    }
    assert used[limit] <= value * (1 + 1e-8)
    assert any(f"{limit} = {value:g} binds" in message for message in found.messages)


def test_too_few_turns_are_named():
    assert "turns = 300 binds" in design(num_turns=300, effort=0.05).messages[0]


@pytest.mark.long
@pytest.mark.usefixtures("unexplained")
def test_a_robust_design_beats_its_rivals_and_has_no_blind_spots_between_its_tunes(on_map):
    errors = nc.Errors(tune=3e-4)
    robust, nominal = (design(num_turns=25_000, effort=0.25, errors=e) for e in (errors, None))
    rivals = [nominal.schedule, nc.ProtocolC(0.05, 0.014, t1=12_500)]
    best_rival = costs(Evaluator(on_map(), 256), rivals, errors.spanned(13)).min()
    between = costs(Evaluator(on_map(), 576), [robust.schedule], errors.spanned(41))[0]
    print("worst ratios:", robust.worst_ratio, best_rival, between, robust.best.search.score.cost)
    assert robust.worst_ratio < best_rival
    assert between < 1.2 * robust.best.search.score.cost


def test_a_lost_particle_is_a_failure(on_map):
    harmless, violent = nc.Schedule(0, 0, 1000), nc.Schedule(0, [0, 3.0, 0], 1000)
    idle, losing = costs(Evaluator(on_map(), 64), [harmless, violent], [nc.Errors()])
    assert idle == pytest.approx(1, abs=1e-3)
    assert losing > 10


def test_an_interrupt_keeps_the_best_so_far(on_map):
    def interrupt(stage, done, total, remark):
        if stage == "Designing" and done == 1:
            raise KeyboardInterrupt

    found = solve(Problem(lambda _: on_map(), Limits(10_000), num_particles=256), interrupt)
    assert found.interrupted
    assert found.cooling_ratio < 0.1


def test_given_particles_are_judged_on_the_half_that_was_not_seen(monkeypatch):
    beam, seen = nc.annulus(nc.one_turn_map(), 0.05, 200, width=0.01), []
    sample = nc.Simulation.sample

    def spy(simulation, num_particles, seed=0):
        seen.extend(simulation.beam.given.particle_id)
        return sample(simulation, num_particles, seed)

    monkeypatch.setattr(nc.Simulation, "sample", spy)
    monkeypatch.setattr("nlcool_xsuite.simulation.safety._rival", lambda *_: None)  # No search.
    judged = design(beam, num_turns=10_000, effort=0.05).result.before.particle_id
    assert sorted([*judged, *set(seen)]) == list(range(200))


@pytest.mark.long
@pytest.mark.parametrize("verify", [True, False])
def test_a_real_ring_is_checked_element_by_element_or_says_not(verify):
    line = thin_fodo()
    found = nc.design(
        line, action=1e-5, num_turns=8000, effort=0.15, verify=verify, num_particles=64
    )
    assert (found.verified, found.result.model) == (verify, "line" if verify else "resonant")
    assert any("Not checked" in message for message in found.messages) is not verify
    nc.install(line, found.schedule)
    before, after = found.result.before, tracked(line, found.result.before, 8000)
    real = nc.mean_action(line, after) / nc.mean_action(line, before)
    print("reported, modelled, and from Line.track:", found.cooling_ratio, found.model_ratio, real)
    assert found.cooling_ratio == pytest.approx(real, abs=0.001 if verify else 0.01)
    assert found.model_ratio == pytest.approx(real, abs=0.01)
    assert found.cooling_ratio < 0.08
