"""A step of the Gymnasium environment, beside one of Gymnasium's own CartPole."""

from collections.abc import Iterator

import gymnasium
import numpy as np

from benchmarks.harness import Row, cpu_seconds

STEPS = 20_000


def _microseconds(name: str, **keywords: object) -> float:
    env = gymnasium.make(name, **keywords)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=STEPS).tolist()

    def play() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return cpu_seconds(play) / STEPS * 1e6


def rows() -> Iterator[Row]:
    peer = _microseconds("CartPole-v1")
    recording = np.random.default_rng(0).random((STEPS, 16)) < 0.5
    for kind, subject in (("scenario", "handover"), ("recording", recording)):
        ours = _microseconds("cradio.gym:cradio/Channels-v0", subject=subject)
        yield Row(f"A Gymnasium step on a {kind} of 16 channels", ours, "us", peer, "CartPole")
