"""`make links`: measures the tables of docs/links.md."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks import cases
from benchmarks.pages import DOCS, rewrite, table
from cradio.experiments import workers
from cradio.experiments.experiment import Experiment
from cradio.simulation import scenarios

SEED = 1222
RUNS, SETS, SET_SLOTS, LINKS = 30, 8, 30_000, 3
POLICIES = ("asr", "markov", "forecast")


def independent(links: int, apart: bool) -> str:
    means = np.arange(1, 10) / 10
    nine = scenarios.Definition(p01=list(means), p10=list(1 - means), rewards=[0, 1])
    experiment = Experiment(
        scenarios.build(nine), ("thompson",), 10_000, RUNS, SEED, 0, links, apart
    )
    (result,) = workers.run(experiment, workers.local_pool(experiment))
    return f"{result.regret_mean:.0f} ± {result.regret_se:.0f}"


def on_random_set(number: int) -> list[float]:
    """Each policy together and apart; then the best fixed channels, and the true model."""
    scenario, seed = cases.random_set(SEED, number, fewest=6), SEED + number
    shares = [
        result.as_json()["idle_share"]
        for apart in (False, True)
        for result in workers.run(
            Experiment(scenario, POLICIES, SET_SLOTS, 1, seed, 0, LINKS, apart)
        )
    ]
    return [*shares, *cases.fixed_and_true_model(scenario, seed, SET_SLOTS, LINKS)]


def main() -> None:
    ways = {"One node": False, "Nodes apart": True}
    regrets = [[way, *(independent(n, apart) for n in (3, 6))] for way, apart in ways.items()]
    with ProcessPoolExecutor() as pool:
        *shares, fixed, model = np.mean(list(pool.map(on_random_set, range(SETS))), axis=0)
    rows = [
        [way, *(f"{each:.3f}" for each in row)]
        for way, row in zip(ways, np.reshape(shares, (2, -1)), strict=True)
    ]
    blocks = {
        "independent": table([f"{RUNS} runs", "3 links", "6 links"], regrets),
        "markov": table([f"{SETS} sets", *(f"`{each}`" for each in POLICIES)], rows)
        + f"\n\nThe best three fixed channels give {fixed:.3f}, and the true model, seeing all "
        f"channels, {model:.3f}.",
    }
    rewrite(DOCS / "links.md", blocks)
    print(*blocks.values(), sep="\n\n")


if __name__ == "__main__":
    main()
