"""The peers' side of the benchmarks. It runs in their environments, where cradio is absent."""

import json
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import cpu_seconds

PEER_SLOTS = 4000


def idle_table(channels: int, slots: int) -> list[list[int]]:
    """States by slot and channel. Every contender in the decision benchmark meets these."""
    random = np.random.default_rng(9)
    return (random.random((slots, channels)) < np.linspace(0.2, 0.8, channels)).astype(int).tolist()


def _microseconds_a_slot(loop: Callable[..., None], makers: dict, channels: int) -> dict:
    table = idle_table(channels, PEER_SLOTS)
    return {
        name: cpu_seconds(partial(loop, make, table), 12 if channels < 10 else 2) / PEER_SLOTS * 1e6
        for name, make in makers.items()
    }


def river(channels: int) -> dict[str, float]:
    from river import bandit, proba

    def loop(make: Callable, table: list[list[int]]) -> None:
        policy, arms = make(), list(range(channels))
        for row in table:
            arm = policy.pull(arms)
            policy.update(arm, row[arm])

    makers = {
        "River UCB": lambda: bandit.UCB(delta=1, seed=0),
        "River Thompson": lambda: bandit.ThompsonSampling(proba.Beta(), seed=0),
        "River EpsilonGreedy": lambda: bandit.EpsilonGreedy(0.1, seed=0),
        "River Exp3": lambda: bandit.Exp3(0.1, seed=0),
    }
    return _microseconds_a_slot(loop, makers, channels)


def smpybandits(channels: int) -> dict[str, float]:
    from SMPyBandits import Policies

    def loop(make: Callable, table: list[list[int]]) -> None:
        policy = make(channels)
        policy.startGame()
        for row in table:
            arm = policy.choice()
            policy.getReward(arm, row[arm])

    names = ("UCB", "Thompson", "EpsilonGreedy", "EmpiricalMeans")
    makers = {f"SMPyBandits {name}": getattr(Policies, name) for name in names}
    return _microseconds_a_slot(loop, makers, channels)


def iq_slots(slots: int, samples: int) -> np.ndarray:
    noise = np.random.default_rng(9).standard_normal((slots, 2 * samples), dtype=np.float32)
    return noise.view(np.complex64)


def welch(slots: int, samples: int, segment: int) -> dict[str, float]:
    from scipy import signal

    work = partial(signal.welch, iq_slots(slots, samples), nperseg=segment, return_onesided=False)
    return {"seconds": cpu_seconds(work)}


def pandas_read(path: str) -> dict[str, float]:
    import pandas as pd

    return {"seconds": cpu_seconds(partial(pd.read_csv, path, header=None), 2)}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
