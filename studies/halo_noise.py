"""A designed sweep against band-limited noise, with the same peak kick and turns."""

from itertools import product

import numpy as np

import nlcool_xsuite as nc
from nlcool_xsuite.study.preparation import Workbench

from .rings import HALO_KNOBS, ring_study

TURNS = 40_000


def noise(ring: nc.Ring, band: tuple[float, float], rms: float, peak: float) -> nc.Schedule:
    """Flat between the tunes of two actions, and clipped in amplitude at the `peak` kick."""
    tunes = np.fft.fftfreq(2**16)
    low, high = np.sort(np.multiply(band, ring.omega2 / (2 * np.pi)))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(tunes)))
    signal = np.fft.ifft(((tunes > low) & (tunes < high)) * phases)[: TURNS + 1]
    kicks = np.minimum(np.abs(signal) * rms / signal.std(), peak)
    unit = ring.drive(nc.Schedule(0, 0, 1))
    lambdas = np.gradient(np.unwrap(np.angle(signal))) / (2 * np.pi * unit.tune_per_lambda)
    return nc.Schedule(lambdas, kicks / abs(unit.kick_per_mu), TURNS, action=ring.action)


def row(title: str, result: nc.Result) -> None:
    figures = result.summary()
    cells = [
        f"{figures[n]:.2g} ± {figures[n + '_error']:.1g}"
        for n in ("halo_left", "core_lost", "core_growth")
    ]
    print(f"| {title} |", " | ".join(cells), f"| {result.peak_loss_rate:.2g} |", flush=True)


def main() -> None:
    study = ring_study("L", goal="clean", set=HALO_KNOBS, turns=TURNS, max_kick="0.1urad")
    designed, simulation = nc.run_study(study, design=True), Workbench(study).simulation()
    goal, peak, edge = simulation.goal, designed.drive.peak_kick, simulation.emittance or 0.0
    training = simulation.particles(1024, seed=1)

    def schedule(shape: tuple[float, ...]) -> nc.Schedule:
        return noise(simulation.ring, (shape[0] * edge, shape[1] * edge), shape[2] * peak, peak)

    def cost(shape: tuple[float, ...]) -> float:
        """The design's own, tracked turn by turn."""
        outcome = simulation.run(schedule(shape), training, stride=TURNS).outcome
        return float(goal.cost(outcome, designed.seconds))

    # The band's ends in units of the core's emittance, and the rms over the peak before clipping.
    costs = {
        shape: cost(shape)
        for shape in product((4.5, 6.0, 7.5), (13.0, 19.0), (0.1, 0.25, 0.6, 2.0))
    }
    for factor in (1.3, 1.12, 1.05):
        for axis, sign in product(range(3), (1, -1)):
            best = np.array(min(costs, key=costs.__getitem__))
            best[axis] *= factor**sign
            costs[tuple(best)] = cost(tuple(best))
    chosen = min(costs, key=costs.__getitem__)
    print(f"peak kick {peak:.2g} rad; {len(costs)} kinds of noise, the best {np.round(chosen, 2)}")
    print("| drive | halo left | core lost | core growth | peak loss rate [1/s] |")
    row("designed sweep", designed)
    row("best noise", simulation.run(schedule(chosen), designed.before))


if __name__ == "__main__":
    main()
