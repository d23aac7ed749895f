"""nc.track against Line.track."""

import numpy as np
import pytest
import xtrack as xt
from helpers import assert_same_particles, by_id, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.backend.contexts import make_context

SCHEDULE = nc.ProtocolC(0.05, 0.012, t1=500)


def driven_map(context=None, **strengths):
    line = nc.one_turn_map(**strengths)
    nc.install(line, SCHEDULE, omega2=-0.23)
    line.build_tracker(_context=context)
    return line


@pytest.fixture
def only_fused(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the fused kernel was not used")

    monkeypatch.setattr("nlcool_xsuite.tracking.tracker._track_elements", refuse)


@pytest.mark.parametrize("strengths", [{}, {"k4": 0.2}, {"tune": 0.586}])
def test_fused_kernel_agrees_with_the_cpu_line_on_every_context(context, strengths, only_fused):
    beam = nc.annulus(nc.one_turn_map(**strengths), 0.05, 77)
    expected = tracked(driven_map(**strengths), beam, 1000)
    line, beam = driven_map(context, **strengths), beam.copy(_context=context)
    assert_same_particles(tracked(line, beam, 1000, nc.track), expected, atol=1e-9)
    assert_same_particles(tracked(line, beam, 1000), expected, atol=1e-9)


def test_lost_particles_agree(context, only_fused):
    beam = xt.Particles(
        p0c=1e9, x=np.r_[np.linspace(0, 0.4, 40), np.linspace(1.5, 12, 40)], _capacity=90
    )
    expected = tracked(driven_map(), beam, 1000)
    found = tracked(driven_map(context), beam.copy(_context=context), 1000, nc.track)
    assert np.count_nonzero(by_id(expected, "state") < 0) >= 35
    assert_same_particles(found, expected, atol=1e-9)


def test_a_particle_that_touches_the_aperture_and_would_return_is_lost(only_fused):
    line, beam = driven_map(), nc.annulus(nc.one_turn_map(), 0.05, 100)
    line.config.XTRACK_GLOBAL_XY_LIMIT = 0.36
    expected = tracked(line, beam, 1000)
    assert len(set(expected.at_turn)) > 10
    assert_same_particles(tracked(line, beam, 1000, nc.track), expected, atol=1e-9)


def test_scale_start_and_clock_agree(only_fused):
    line, beam = driven_map(), nc.annulus(nc.one_turn_map(), 0.05, 10)
    line["cooling_dipole_x"].scale, line["cooling_dipole_x"].start_turn = 0.7, 60
    beam.at_turn = 20
    expected, found = tracked(line, beam, 1200), tracked(line, beam, 1200, nc.track)
    assert_same_particles(found, expected, atol=1e-9)
    assert found.time_s == pytest.approx(expected.time_s)


def test_chunks_and_threads_change_no_bit(only_fused):
    line = nc.one_turn_map()
    nc.install(line, nc.ProtocolB(0.05, t1=2000))
    beam = nc.annulus(line, 0.05, 333)
    beam.x[5] = 2.0
    whole = tracked(line, beam, 4000, nc.track, threads=1)
    for threads, turns in enumerate((1, 513, 1487, 1999), start=1):
        nc.track(line, beam, turns, threads=threads)
    assert_same_particles(beam, whole)


@pytest.mark.parametrize("change", [{"y": 0.01}, {"zeta": 1.0}, {"at_turn": [0, 5]}])
def test_other_beams_on_the_map_agree(change):
    beam = xt.Particles(p0c=1e9, x=[0.1, 0.3], **change)
    line = driven_map()
    assert_same_particles(tracked(line, beam, 300, nc.track), tracked(line, beam, 300), atol=1e-9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Line.track was used")
def test_threads_on_a_thick_line_give_the_bits_of_line_track():
    line = nc.load_line("fodo")
    nc.install(line, nc.ProtocolC(1e-5, t1=200), omega2=2000)
    beam = xt.Particles(p0c=1e9, x=np.linspace(0, 0.3, 41), delta=1e-4, _capacity=50)
    expected = tracked(line, beam, 400)
    assert 0 < np.count_nonzero(expected.state > 0) < 41
    assert_same_particles(tracked(line, beam, 400, nc.track, threads=3), expected)


@pytest.mark.long
@pytest.mark.parametrize("model", ["line", "resonant", "fast", "flow", "averaged"])
def test_every_model_gives_the_cpus_result_on_every_context(context_name, model, on_map):
    schedule, cpu = nc.ProtocolC(0.05, 0.012, t1=2000), on_map(model=model)
    other = nc.Simulation(
        nc.one_turn_map(), nc.Beam(), model=model, context=context_name, threads=2
    )
    expected, found = (each.run(schedule, cpu.particles(40), stride=1000) for each in (cpu, other))
    np.testing.assert_allclose(found.history.points[1], expected.history.points[1], atol=1e-9)
    assert found.cooling_ratio == pytest.approx(expected.cooling_ratio, abs=1e-6)


def test_an_absent_context_is_an_error(monkeypatch):
    def absent():
        raise RuntimeError("no device")

    monkeypatch.setattr("xobjects.ContextCupy", absent)
    with pytest.raises(nc.BackendError, match="cuda context is not available"):
        make_context("cuda", 99)


def test_cases_in_one_batch_give_the_bits_of_cases_alone(on_map):
    simulation = on_map()
    schedules = [nc.ProtocolC(0.05, 0.001 * (5 + i), t1=1000 + 300 * (i % 3)) for i in range(9)]
    beams = [simulation.sample(3 + 5 * i, seed=i) for i in range(9)]
    for schedule, beam, final in zip(
        schedules, beams, simulation.final_actions(schedules, beams), strict=True
    ):
        np.testing.assert_array_equal(final, simulation.final_actions([schedule], [beam])[0])
