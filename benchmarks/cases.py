"""The cases that the policies are measured on, for the docs' tables and for the tests."""

from pathlib import Path

import numpy as np

from cradio.experiments.experiment import Experiment
from cradio.experiments.player import Player
from cradio.experiments.recording import Recording
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.traces import Trace, TraceOptions

SLOTS, CHANGE = 100_000, 50_000
WINDOW = 1000


def choices_after_change(
    scenario: str | scenarios.Scenario, policy: str, seed: int, run: int
) -> np.ndarray:
    """The channel of each slot from that of the scenario's change on."""
    if isinstance(scenario, str):
        scenario = scenarios.load(scenario)
    experiment = Experiment(scenario, (policy,), SLOTS, 1, seed)
    problem = experiment.problem(run)
    player = Player(experiment.specs[0].build(problem))
    blocks = problem.model.blocks(problem.seed, last_slot=SLOTS)
    return np.concatenate([player.play(block).channels for block in blocks])[CHANGE - 1 : -1]


def on_lost_channel(name: str, policy: str, seed: int, run: int) -> tuple[int, int]:
    """The slots spent on it, and how many of them came before the first one elsewhere."""
    on_it = choices_after_change(name, policy, seed, run) == 2
    return int(on_it.sum()), int(np.append(on_it, False).argmin())


def slots_to_leave(busy_run: float, idle_after: float, seed: int, run: int) -> int | None:
    """Until `asr` leaves a channel that was 80% idle, in busy runs of that mean length.

    None if it was on another channel at the change. Those four are 30% idle, with short bursts.
    """
    moves = 1 / busy_run / 0.8
    change = {"slot": CHANGE, "channel": "ch0"}
    change |= {"p01": idle_after * moves, "p10": (1 - idle_after) * moves if idle_after else 1}
    chains = {"p01": [0.8 * moves] + [0.15] * 4, "p10": [0.2 * moves] + [0.35] * 4}
    scenario = scenarios.build(scenarios.Definition(**chains, changes=[change]))
    on_it = choices_after_change(scenario, "asr", seed, run) == 0
    return int(np.append(on_it, False).argmin()) or None


def slots_to_find_freed_channel(policy: str, seed: int, run: int) -> int:
    """Until the end of the first WINDOW slots that were mostly spent on it; CHANGE if none is."""
    on_it = choices_after_change("five-freed", policy, seed, run) == 4
    mostly = np.convolve(on_it, np.ones(WINDOW), "valid") > WINDOW / 2
    return int(mostly.argmax()) + WINDOW if mostly.any() else CHANGE


def random_set(seed: int, number: int, fewest: int = 4) -> scenarios.Scenario:
    """Up to 12 channels, with idle shares from 0.15 to 0.85 and p01 + p10 from 0.03 to 0.6."""
    random = np.random.default_rng([seed, number])
    count = random.integers(fewest, 13)
    share, moves = random.uniform(0.15, 0.85, count), random.uniform(0.03, 0.6, count)
    p01, p10 = (share * moves).tolist(), ((1 - share) * moves).tolist()
    return scenarios.build(scenarios.Definition(p01=p01, p10=p10))


def fixed_and_true_model(
    scenario: scenarios.Scenario, seed: int, slots: int, links: int = 1
) -> tuple[float, float]:
    """The idle share of the best fixed channels, and of the true chains that see every channel."""
    states = np.concatenate([each.states for each in scenario.blocks(seed, last_slot=slots)])
    after_busy, after_idle = np.array([chain.matrix[:, 1] for chain in scenario.chains_at(1)]).T
    likeliest = np.where(states[:-1], after_idle, after_busy).argsort(axis=1)[:, -links:]
    fixed = np.sort(states.mean(axis=0))[-links:].mean()
    return fixed, np.take_along_axis(states[1:], likeliest, axis=1).mean()


def recordings(folder: Path) -> dict[str, Recording]:
    def states(name: str, **options: float) -> np.ndarray:
        with Trace(folder / name, TraceOptions(**options)) as trace:
            return np.concatenate([block.states for block in trace.blocks()])

    tables = {
        "802.15.4": states("ieee802154-16ch.csv"),
        "Meyer": states("meyer-heavy.txt", threshold_db=-85).reshape(8, -1).T,
        "FT8": states("ft8-40m.csv"),
        "Wi-Fi": states("wifi-5ghz.csv"),
    }
    return {
        name: Recording.read(name, [str(n) for n in range(rows.shape[1])], [Block(1, rows)], None)
        for name, rows in tables.items()
    }
