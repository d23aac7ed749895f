"""One search on the resonant model and on the fast one, and its cost in a ring ten times slower."""

import resource
import time

import numpy as np
from nlcool_xsuite.designer.search import Search

from nlcool_xsuite.base.progress import silent
from nlcool_xsuite.designer.problem import Limits
from nlcool_xsuite.simulation.cooling import Cooling
from nlcool_xsuite.study.preparation import Workbench

from .rings import ring_study


class _Doubled(Cooling):
    """The search halves its sample for a costly model. This gives the half back."""

    def sample_size(self, subject: object) -> int:
        return 1024


def seconds(model: str, slowness: int, generations: int | None = None) -> float:
    """For ring L, with its detuning divided and its turns multiplied by `slowness`."""
    knobs = {"det_xx": 1e4 / slowness, "det_xy": -7e3 / slowness}
    simulation = Workbench(ring_study("L", kick="6sigma", model=model, set=knobs)).simulation()
    started = time.perf_counter()
    simulation.goal = _Doubled() if model == "fast" else Cooling()
    search = Search(simulation, Limits(400_000 * slowness), np.random.default_rng(0), 1.0)
    search.generations = generations or search.generations
    search.run(silent)
    elapsed = time.perf_counter() - started
    print(
        f"| {model} | {400_000 * slowness:,} | {search.evaluations:,} | "
        f"{search.score.figure:.4f} | {elapsed:.1f} s |",
        flush=True,
    )
    return elapsed


def main() -> None:
    seconds("resonant", 1, generations=1)  # Compiles, and imports the optimiser.
    print("| model | turns | schedules tried | ratio | time |")
    quick, slow = seconds("resonant", 1, generations=4), seconds("fast", 1, generations=4)
    usual, weak = seconds("resonant", 1), seconds("resonant", 10)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{slow / quick:.0f} times as fast; the slower ring takes {weak / usual:.2f} times as long"
    )
    print(f"peak memory {memory:.0f} MiB")


if __name__ == "__main__":
    main()
