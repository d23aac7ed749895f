"""The symplectic maps, against stock `Line.track` and against the elements that they stand for."""

import numpy as np
import pytest
import xtrack as xt
from helpers import assert_same_particles, by_id, thin_fodo, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.lattice import fitting
from nlcool_xsuite.lattice.comparing import Fates, check_outcome
from nlcool_xsuite.lattice.frames import Frame
from nlcool_xsuite.lattice.kernel import CANONICAL, Batch, fly
from nlcool_xsuite.lattice.mapping import Reach, mapped
from nlcool_xsuite.lattice.maps import MISS, Maps, Voyage
from nlcool_xsuite.lattice.operations import Code, Unmapped
from nlcool_xsuite.lattice.table import FusedLattice

BEAM = nc.Beam("kicked", 4e-6, 1e-7, emittance_other=1e-7, momentum_spread=3e-4)
PULSE = nc.ProtocolC(4e-6, 1.252 * 4e-6**1.5, t1=1500)
pytestmark = pytest.mark.filterwarnings("error:No maps were used")


@pytest.fixture(autouse=True)
def _eager(monkeypatch):
    """Even a brief run is worth a fit."""
    monkeypatch.setattr("nlcool_xsuite.lattice.maps._FIT_COST", 1e6)


def ring(**more):
    """With an orbit, coupling and RF. Its drifts are cut in six, so that maps save much."""
    thin, elements = copy_line(thin_fodo(vrf=1.0, kof=400)), {}
    for index, name in enumerate(thin.element_names):
        if type(each := thin.get(name)) is xt.Drift:
            elements |= {f"{index}.{n}": xt.Drift(length=each.length / 6) for n in range(6)}
        else:
            elements[f"{index}.{name}"] = each.copy()
        if index == 100:
            elements |= {"error": xt.Multipole(knl=[2e-4], ksl=[1e-4, 0.01])} | more
    return xt.Line(elements=elements, particle_ref=thin.particle_ref.copy())


@pytest.fixture(scope="module")
def line():
    return ring()


@pytest.fixture(scope="module")
def beam(line):
    return BEAM.particles(line, 512)


@pytest.fixture(scope="module")
def simulation(line):
    return nc.Simulation(line, BEAM)


def with_maps(line, beam):
    table, batch = FusedLattice.of(copy_line(line)), Batch.of(beam)
    frame = Frame.closed(table.steady().open(), batch)
    shares = np.full(len(beam.x), 1 / len(beam.x))
    return mapped(table, frame, batch, Reach(batch.points, shares), MISS).table, frame


@pytest.fixture(scope="module")
def table(line, beam):
    return with_maps(line, beam)[0]


def points(particles):
    return np.array([by_id(particles, name) for name in CANONICAL])


def test_a_turn_misses_line_track_by_less_than_is_stated(line, beam):
    (table, frame), expected = with_maps(line, beam), points(tracked(line, beam, 1))
    flight = fly(table, Batch.of(beam), 1)
    assert table.saved > 2 * table.cost
    assert not flight.strayed.any()
    gaps = np.linalg.norm(frame.modes(flight.points) - frame.modes(expected), axis=0)
    assert 1e-9 < np.sqrt(np.mean(gaps**2)) / frame.sizes(expected).max() < MISS
    assert np.sqrt(np.mean((flight.points[4] - expected[4]) ** 2)) < 1e-9 * line.get_length()


def test_ten_turns_are_symplectic_in_six_dimensions(table, beam):
    """Far more nearly so than they are the elements."""
    batch, unit = Batch.of(beam), np.kron(np.eye(3), [[0, 1], [-1, 0]])
    start, steps = batch.points[:, [np.abs(beam.x).argmax()]], 1e-7 * np.eye(6)
    flight = fly(table, batch.at(start + np.hstack([steps, -steps])), 10)
    matrix = (flight.points[:, :6] - flight.points[:, 6:]) / 2e-7
    assert not flight.strayed.any()
    np.testing.assert_allclose(matrix.T @ unit @ matrix, unit, atol=5e-7)


def test_beyond_the_fitted_region_the_elements_decide(line, table):
    wide = line.build_particles(x=np.linspace(0.018, 0.04, 21), y=0.002)
    flight, expected = fly(table, Batch.of(wide), 3), tracked(line, wide, 3)
    alive = by_id(expected, "state") > 0
    assert 1 < alive.sum() < 20
    np.testing.assert_array_equal(flight.is_lost, ~alive)
    np.testing.assert_allclose(flight.points[:, alive], points(expected)[:, alive], atol=1e-8)


@pytest.mark.parametrize(("share", "maps"), [(0.5, 3), (1.0, 2)])
def test_an_aperture_takes_the_particles_that_it_takes_in_line_track(line, beam, share, maps):
    """One that the beam fills cuts the span, and one that it only grazes is left to the strays."""
    probe = beam.copy()
    line.track(probe, ele_stop="error")
    edge = share * np.abs(probe.y).max() * 1.001  # Rounding would decide a particle right on it.
    narrow = ring(jaw=xt.LimitRect(min_y=-edge, max_y=edge))
    (table, _), expected = with_maps(narrow, beam), tracked(narrow, beam, 20)
    flight, lost = fly(table, Batch.of(beam), 20), by_id(expected, "state") <= 0
    assert lost.any()
    assert np.count_nonzero(table.operations & 255 == Code.MAP) == maps
    np.testing.assert_array_equal(flight.is_lost, lost)
    np.testing.assert_array_equal(flight.lost_turn[lost], by_id(expected, "at_turn")[lost])
    assert set(table.places[flight.lost_place[lost], 0]) == {narrow.element_names.index("jaw")}


def test_one_particle_far_out_does_not_cost_a_flat_beam_its_maps(line):
    flat = nc.Beam(action=1e-6).particles(line, 512)
    flat.x[0] = 0.2
    table, _ = with_maps(line, flat)
    assert table.saved > 2 * table.cost
    assert list(np.flatnonzero(fly(table, Batch.of(flat), 1).strayed)) == [0]


def test_threads_chunks_and_neighbours_change_no_bit(table, beam):
    batch = Batch.of(beam)
    batch.states[0, ::37] *= 6
    whole, half = fly(table, batch, 60, threads=1), fly(table, batch, 25, threads=3)
    assert 0 < np.count_nonzero(whole.strayed) < 30
    some = np.flatnonzero(~half.is_lost)[::-3]
    rest = fly(table, batch._replace(states=half.states[:, some], turn=25), 35, threads=2)
    np.testing.assert_array_equal(rest.states, whole.states[:, some])


def test_one_map_spans_the_end_of_the_line_and_keeps_the_turns_of_the_losses(line):
    """The jaw is just after the line's start, and so in the second half of that map."""
    parts = [x.copy() for x in line.elements if type(x) is not xt.Cavity]
    parts.insert(len(parts) // 2, xt.Cavity(voltage=1e3, frequency=1e6))
    parts.insert(5, xt.LimitRect(min_x=-0.018, max_x=0.018))
    whole = xt.Line(parts, particle_ref=line.particle_ref)
    wide = (beam := nc.Beam(action=1e-6, emittance_other=1e-8).particles(line, 512)).copy()
    maps = Maps(FusedLattice.of(copy_line(whole)), Voyage(beam, 10**5, care=0), 1)
    assert len(maps.mapped.maps) == 1
    wide.x[:64] *= np.linspace(1, 8, 64)
    expected, once, twice = tracked(whole, wide, 12), wide.copy(), wide.copy()
    maps.track(once, 12)
    maps.track(twice, 5)
    maps.track(twice, 7)
    assert len(set(by_id(expected, "at_turn"))) > 3
    for name in ("state", "at_turn", "at_element"):
        np.testing.assert_array_equal(by_id(once, name), by_id(expected, name))
    np.testing.assert_allclose(points(once), points(expected), atol=1e-5)
    np.testing.assert_array_equal(points(twice), points(once))


def test_maps_and_strays_agree_on_every_context(table, beam, context):
    batch = Batch.of(beam).take(slice(40))
    batch.states[:2] *= np.geomspace(1, 8, 40)
    expected, found = fly(table, batch, 10), fly(table, batch._replace(context=context), 10)
    assert expected.is_lost.any()
    assert expected.strayed[~expected.is_lost].any()
    np.testing.assert_array_equal(found.strayed, expected.strayed)
    np.testing.assert_allclose(found.points, expected.points, atol=1e-8)


@pytest.mark.parametrize(("voltage", "apart", "cavities"), [(1e3, 0.01, 2), (1e6, 1.0, 4)])
def test_a_row_of_cavities_kicks_together_only_if_that_hardly_shows(beam, voltage, apart, cavities):
    row = {}
    for n in range(3):
        row[f"rf{n}"] = xt.Cavity(voltage=voltage / 3, frequency=2e7, phase=0.1 * (n - 1))
        row[f"gap{n}"] = xt.Drift(length=apart * (1, 1, -2)[n])
    table, _ = with_maps(line := ring(**row), beam)
    assert np.count_nonzero(table.operations & 255 == Code.CAVITY) == cavities
    found = fly(table, Batch.of(beam), 1).points[5]
    np.testing.assert_allclose(found, points(tracked(line, beam, 1))[5], atol=MISS * 1e-3)


@pytest.mark.long
def test_track_with_maps_follows_line_track_through_a_pulse(line, beam, context):
    driven = copy_line(line)
    nc.install(driven, PULSE, at=30.0)
    expected = tracked(driven, beam, 1500, nc.track)
    found = tracked(driven, beam.copy(_context=context), 1500, nc.track, maps=True)
    is_exact = np.abs(by_id(found, "x") - by_id(expected, "x")) < 1e-10
    assert is_exact.sum() == 8
    assert is_exact[np.abs(beam.zeta).argmax()]
    assert np.median(np.abs(by_id(found, "x") - by_id(expected, "x"))) < 0.02 * np.std(beam.x)
    assert set(by_id(found, "at_turn")) == {1500}


def test_track_says_why_it_took_no_maps(line, beam):
    with pytest.warns(UserWarning, match="save nothing in so short a run"):
        found = tracked(line, beam, 2, nc.track, maps=True)
    assert_same_particles(found, tracked(line, beam, 2), atol=1e-10)
    with pytest.warns(UserWarning, match="save nothing in so small a ring"):
        nc.track(nc.one_turn_map(), xt.Particles(p0c=1e9, x=[0.1]), 10**4, maps=True)


@pytest.mark.long
def test_a_verdict_says_how_many_went_which_way(line, simulation, tmp_path):
    particles = simulation.particles(512)
    result, plain = (x.run(PULSE, particles) for x in (simulation, simulation.by_elements("so")))
    assert "(496 through maps, and the 16 most exposed through every" in result.judgement.reason
    assert (result.particles_by_element, plain.particles_by_element) == (16, 512)
    assert result.cooling_ratio == pytest.approx(plain.cooling_ratio, abs=0.005)
    nc.save_result(result, tmp_path / "out")
    assert nc.load_result(tmp_path / "out").summary()["particles_by_element"] == 16
    assert "they miss" in dict(nc.load_result(tmp_path / "out").rows())["Maps"]


def test_maps_with_wrong_tunes_are_not_used(simulation, monkeypatch):
    monkeypatch.setattr(fitting, "_kept", {})
    fitted = fitting.Span.fitted
    monkeypatch.setattr(fitting.Span, "fitted", lambda s, r, miss, c: fitted(s, r, 300 * miss, c))
    result = simulation.track(nc.Schedule(0, 0, 300), simulation.particles(256))
    assert result.particles_by_element == 256
    assert "miss the elements' by" in result.summary()["maps_note"]


@pytest.mark.long
def test_a_loss_that_only_the_elements_show_brings_them_back(simulation, monkeypatch):
    monkeypatch.setattr(Maps, "checked", lambda *_: "they lose no particle")
    result = simulation.run(PULSE, simulation.particles(512))
    assert result.particles_by_element == 512
    assert result.summary()["maps_note"] == "No maps were used, since they lose no particle."


def test_outcomes_may_differ_only_by_chance():
    random, nobody = np.random.default_rng(0), np.zeros(64, bool)
    first, second = (Fates(random.rayleigh(size=(3, 64)), nobody) for _ in range(2))
    check_outcome(first, second)
    with pytest.raises(Unmapped, match="in x"):
        check_outcome(first, first._replace(sizes=first.sizes * [[1.02], [1], [1]]))
    for count in (8, 9):  # Nine heads in a row have a chance below 0.002.
        lost = np.arange(64) < count
        lossy = Fates(np.where(lost, np.nan, first.sizes), lost)
        if count == 8:
            check_outcome(lossy, first)
    with pytest.raises(
        Unmapped, match="lose 0 of the 64 most exposed particles, and the elements 9"
    ):
        check_outcome(lossy, first)


@pytest.mark.long
def test_the_fast_model_slices_a_thick_line_and_takes_all_through_maps(monkeypatch):
    line, pulse = nc.load_line("fodo"), nc.ProtocolC(1e-5, 1.252 * 1e-5**1.5, t1=6000)
    fast = nc.Simulation(line, nc.Beam(action=1e-5), model="fast")
    thin = nc.Simulation(thin_fodo(), nc.Beam(action=1e-5), maps=False)
    found, expected = (x.run(pulse, x.particles(512)) for x in (fast, thin))
    assert (found.verdict, found.particles_by_element) == ("unverified", 0)
    assert found.cooling_ratio == pytest.approx(expected.cooling_ratio, abs=0.02)
    assert found.summary()["fast_model_fit"]["tune_error"] < 0.01
