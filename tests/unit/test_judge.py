"""Each branch of the judge, on evidence that is made up, and the bounds that it uses."""

import numpy as np
import pytest
from scipy import stats

from nlcool_xsuite.beams.bounds import Measured, chance
from nlcool_xsuite.simulation.verdict import Check, Evidence, Fault, Loss, Verdict, failure, judge
from nlcool_xsuite.simulation.verifying import look


def share(hits, size):
    return chance(np.arange(size) < hits, np.ones(size, bool), np.ones(size), np.arange(size))


def gain(change, error):
    return Check("the change", Measured(change, error), -1e-3, Fault.NO_GAIN, "no gain", 9e-3)


def core(hits, size):
    return Check("core_lost", share(hits, size), 1e-3, Fault.CORE_LOST, "core")


def evidence(size=1024, lost=0, undriven=0, worst=(), checks=(), **more):
    losses = [Loss(share(n, size), n, undriven, "lost") for n in (lost, *worst)]
    return Evidence(size, losses, [gain(-0.5, 0.01), *checks], **more)


@pytest.mark.parametrize(
    ("given", "status", "fault", "words"),
    [
        ({}, "verified", None, "losses below 0.29 %"),
        (
            {"objection": failure(Fault.DRIVEN_PROBE, "harm", "mend")},
            "fails",
            "driven_probe",
            "harm",
        ),
        ({"model": "resonant"}, "unverified", None, "resonant model's"),
        ({"model": "resonant", "lost": 1}, "fails", "out_of_range", "lost"),
        ({"neglected": ["space charge"]}, "unverified", None, "leaves out space charge"),
        ({"neglected": ["space charge"], "lost": 1}, "fails", "driven_losses", "lost"),
        ({"size": 16}, "unverified", "driven_losses", "may be 0.17"),
        ({"lost": 1}, "fails", "driven_losses", "lost"),
        ({"worst": [1]}, "fails", "driven_losses", "lost"),
        ({"lost": 2, "undriven": 2}, "verified", None, "losses below 0.61 %"),
        ({"lost": 3, "undriven": 2}, "fails", "driven_losses", "lost"),
        ({"lost": 9, "undriven": 9}, "unverified", "undriven_losses", "share that is lost"),
        ({"lost": 50, "undriven": 49}, "fails", "undriven_losses", "lost"),
        ({"lost": 2, "max_lost": 0.01}, "verified", None, "losses below 0.61 %"),
        ({"worst": [2], "max_lost": 0.01}, "verified", None, "losses below 0.61 %"),
        ({"max_lost": 1e-3}, "unverified", "driven_losses", "below 0.001"),
        ({"lost": 9, "max_lost": 1e-3}, "fails", "driven_losses", "lost"),
        ({"checks": [gain(0, 0)]}, "fails", "no_gain", "no gain"),
        ({"checks": [gain(-0.002, 0.002)]}, "fails", "no_gain", "no gain"),
        ({"checks": [gain(-0.005, 0.001)]}, "verified", None, ""),
        ({"checks": [gain(-0.02, 0.02)]}, "unverified", "no_gain", "the change"),
        ({"checks": [gain(np.nan, np.nan)]}, "unverified", "no_gain", "About 2,048"),
        ({"checks": [core(0, 64)]}, "unverified", "core_lost", "core_lost"),
        ({"checks": [core(0, 3000)]}, "verified", None, ""),
        ({"checks": [core(9, 3000)]}, "fails", "core_lost", "core"),
        ({"size": 200, "checks": [core(0, 64)]}, "unverified", "core_lost", "core_lost"),
    ],
)
def test_the_verdict(given, status, fault, words):
    verdict = judge(evidence(**given))
    assert (verdict.status, verdict.fault) == (status, fault)
    assert words in verdict.reason
    assert Verdict.from_details(verdict.as_details()) == verdict


def test_the_particles_that_would_settle_it_are_the_rule_of_threes():
    assert judge(evidence(max_lost=1e-4)).particles_needed == pytest.approx(3e4, rel=0.06)


def test_a_sample_grows_only_where_that_can_settle_it():
    def further(found, most=np.inf):
        return look(found, most=most)[1]

    assert further(evidence()) == further(evidence(16, neglected=["radiation"])) == 0
    assert further(evidence(max_lost=1e-5)) == 3 * 1024
    assert further(evidence(max_lost=1e-5), most=2048) == 1024
    assert further(evidence(max_lost=1e-5), most=1100) == 0


@pytest.mark.parametrize(("hits", "size"), [(0, 16), (0, 1024), (3, 1024), (60, 64), (64, 64)])
def test_equal_weights_give_clopper_and_pearsons_bounds(hits, size):
    exact, found = stats.binomtest(hits, size).proportion_ci(0.9), share(hits, size)
    assert (found.lower(), found.upper()) == pytest.approx(tuple(exact))


@pytest.mark.parametrize("danger", [lambda u: 0.004 + 0 * u, lambda u: 0.2 * (u > 0.98)])
def test_the_bound_of_a_weighted_sample_covers_the_truth(danger):
    """The sample crowds at the edge, u = 1, of a beam that is even in u. The truth is 0.004."""
    random, misses = np.random.default_rng(0), 0
    for _ in range(1000):
        u = random.random(1500) ** (1 / 1.5)
        hit = random.random(u.size) < danger(u)
        misses += chance(hit, np.ones(u.size, bool), u**-0.5, u).upper() < 0.004
    assert misses <= 65
