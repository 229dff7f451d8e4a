"""The `simulated` source: a scenario's Markov channels, on the sample path of the seed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationInfo, field_validator

from cradio.control.context import Context
from cradio.control.playback import Playback
from cradio.errors import InputError
from cradio.simulation import scenarios
from cradio.slot.blocks import Block
from cradio.slot.channels import Channel
from cradio.slot.spectrum import Spectrum

DEFAULT_SCENARIO = "five"
# Small blocks, since the thread that makes one shares the interpreter with the slot loop.
_BLOCK_ROWS = 4096


class SimulatedSource(Playback):
    class Settings(scenarios.Definition):
        @field_validator("scenario")
        @classmethod
        def _from_folder(cls, text: str | None, info: ValidationInfo) -> str | None:
            return text and scenarios.locate(text, (info.context or {}).get("folder", Path()))

    def __init__(self, settings: Settings, context: Context) -> None:
        super().__init__(settings, context)
        if settings.scenario is None and not settings.has_chains:
            settings = settings.model_copy(update={"scenario": DEFAULT_SCENARIO})
        self.scenario = scenarios.build(settings, [channel.name for channel in context.channels])
        self.notices += self.scenario.notices
        self._seed = context.seed

    async def open(self) -> Spectrum:
        return Spectrum(
            channels=self.context.channels or tuple(map(Channel, self.scenario.channel_names)),
            basis="exact",
            rewards=self.scenario.rewards,
            idle=self.scenario.idle,
            switch_cost=self.switch_cost,
            model=self.scenario,
        )

    def blocks(self, bookmark: Any) -> Iterator[Block]:
        for block in self.scenario.blocks(self._seed, bookmark, rows=_BLOCK_ROWS):
            yield replace(block, states=np.ascontiguousarray(block.states))  # read row by row

    def facts(self) -> Mapping[str, str]:
        scenario = self.scenario
        best = scenario.best_at(1)[0]
        mean = scenario.means_at(1)[best]
        facts = {
            "scenario": scenario.name,
            "states": str(len(scenario.rewards)),
            "best channel": f"{scenario.channel_names[best]}, with a mean reward of {mean:.4g}",
        }
        if scenario.changes:
            facts["changes"] = f"{len(scenario.changes)}, from slot {scenario.changes[0].slot:,}"
        if scenario.interferers:
            facts["interferers"] = str(len(scenario.interferers))
        if scenario.sensing_errors:
            facts["sensing errors"] = scenario.describe_errors()
        return facts

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"model": self.scenario.fingerprint, "seed": self._seed}

    def restore(self, snapshot: Any) -> None:
        if snapshot["model"] != self.scenario.fingerprint:
            raise InputError(
                "it was made with another scenario; put back that scenario's chains and rewards"
            )
        # The saved seed carries its path on, even where this run drew a seed of its own.
        self._seed = snapshot["seed"]
        super().restore(snapshot)

    def adopt(self, snapshot: Any) -> None:
        """It starts at that block, from each chain's likeliest state, and not weeks before it."""
        if mark := snapshot["bookmark"]:
            chains = self.scenario.chains_at(mark["slot"])
            before = [int(chain.stationary.argmax()) for chain in chains]
            clocks = [(mark["slot"] - 1) % each.cycle for each in self.scenario.interferers]
            self._bookmark = {"slot": mark["slot"], "before": before, "clocks": clocks}
