"""Gives a new controller the state of an earlier one, whose channels and links may have differed.

What was learned stays with each channel that kept its name and centre, and each link that kept its
name. A restart and a reload both come through here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cradio.control.loop import AnyLoop
from cradio.control.source import Source
from cradio.daemon.config import Config
from cradio.errors import InputError
from cradio.links import handover as planners
from cradio.policies import handover as policies
from cradio.scoring.link_scoreboard import LinkScoreboard
from cradio.scoring.scoreboard import Scoreboard
from cradio.settings.hooks import hook
from cradio.slot.channels import Channel
from cradio.slot.moves import Moves
from cradio.slot.spectrum import Spectrum
from cradio.storage.checkpoint import Checkpoint
from cradio.storage.terminal import some


def describe_run(config: Config, spectrum: Spectrum) -> dict[str, Any]:
    return {
        "policy": str(config.policy),
        "source": config.source.name,
        "channels": [[each.name, each.center_hz, each.width_hz] for each in spectrum.channels],
        "rewards": list(spectrum.rewards),
        "regret_basis": spectrum.basis,
        "seed": config.seed,
        "links": [link.name for link in config.links],
    }


class Carry:
    """Each method adds to `notices` what did not stay as it was."""

    def __init__(self, saved: Checkpoint, config: Config, controller: AnyLoop) -> None:
        self._state, self._config, self._controller = saved.state, config, controller
        self._spectrum = now = controller.scoreboard.spectrum
        self._before = tuple(Channel(*each) for each in saved.run["channels"])
        self._basis = saved.run["regret_basis"]
        self._old_links: list[str] = saved.run.get("links", [])
        self._new_links = [link.name for link in config.links]
        self.channels = Moves.between(map(_identity, self._before), map(_identity, now.channels))
        self.links = Moves.between(self._old_links or [""], self._new_links or [""])
        self._same_indices = self.channels.origins == list(range(len(self._before)))
        self._same_channels = saved.run["channels"] == describe_run(config, now)["channels"]
        self.notices: list[str] = []

    def learning(self) -> None:
        """The policy, the scoreboard and the planner."""
        controller, state = self._controller, self._state
        same = (self._old_links, self._basis) == (self._new_links, self._spectrum.basis)
        if same and self._same_indices:
            controller.restore(state)
            return
        old_names = [each.name for each in self._before]
        self._tell("channels", self.channels, old_names, [c.name for c in self._spectrum.channels])
        if self._old_links != self._new_links:
            moves = Moves.between(self._old_links, self._new_links)
            self._tell("links", moves, self._old_links, self._new_links)

        spectrum = replace(self._spectrum, channels=self._before, basis=self._basis)
        links = len(self._old_links)
        former = LinkScoreboard(spectrum, links) if links else Scoreboard(spectrum)
        former.restore(state["scoreboard"])
        controller.scoreboard.adopt(former, self.channels, self.links)

        board, learned = controller.scoreboard.snapshot(), state["policy"]
        if not self._same_indices:
            now = controller.policy.problem
            before = replace(now, channels=len(old_names), channel_names=tuple(old_names))
            policy, notice = policies.hand_over(
                self._config.policy,
                learned,
                before,
                now,
                self.channels.origins,
                board["counts"],
                board["slots"],
            )
            learned = policy.snapshot()
            self.notices += filter(None, [notice])
        controller.policy.restore(learned)
        if "planner" in state:
            planners.hand_over(
                controller.made_planner(), state["planner"], self.channels, self.links
            )

    def _tell(self, what: str, moves: Moves, old: Sequence[str], new: Sequence[str]) -> None:
        if moves.origins == list(range(len(old))):
            return
        added = [name for name, origin in zip(new, moves.origins, strict=True) if origin is None]
        gone = [name for index, name in enumerate(old) if index not in moves.to]
        both = {*added} & {*gone}
        kinds = {
            "added": [name for name in added if name not in both],
            "removed": [name for name in gone if name not in both],
            "a new centre, and so a new start, for": [name for name in added if name in both],
        }
        changes = [f"{words} {some(names)}" for words, names in kinds.items() if names]
        self.notices.append(
            f"the {what} have changed: {'; '.join(changes) or 'reordered'}"
            + (f"; what was learned stays with the {len(moves.to)} kept" if moves.to else "")
        )

    def place(self, *, strict: bool) -> None:
        """The source's. If `strict`, the same channels must come from the same recording."""
        source, snapshot = self._controller.source, self._state["source"]
        if self._same_channels:
            try:
                return source.restore(snapshot)
            except InputError:
                if strict:
                    raise
        return hook(source, Source.adopt)(snapshot)

    def orders(self) -> None:
        if "orders" not in self._state:
            return
        old = self._state["orders"]
        pins, kept = {}, {self._before[index].name for index in self.channels.to}
        for link, name in old["pins"].items():
            if name in kept and link in (self._new_links or [""]):
                pins[link] = name
            else:
                self.notices.append(f"a pin to {name!r} was dropped with its channel or link")
        blocked = self._blocks(old["blocked"], kept)
        self.notices += self._controller.restore_orders({"blocked": blocked, "pins": pins})

    def _blocks(self, old: Mapping[str, float | None], kept: set[str]) -> dict[str, float | None]:
        """A block outlasts a new name or a new centre: ending it could step on somebody."""
        blocked = {name: end for name, end in old.items() if name in kept}
        for before in (each for each in self._before if each.name in old and each.name not in kept):
            heirs = [
                each.name
                for each in self._spectrum.channels
                if each.name == before.name
                or (each.center_hz is not None and each.center_hz == before.center_hz)
            ]
            blocked = dict.fromkeys(heirs, old[before.name]) | blocked
            fate = f"now holds for {some(heirs)}" if heirs else "went with its channel"
            self.notices.append(f"the block of {before.name!r} {fate}")
        return blocked


def _identity(channel: Channel) -> tuple[str, float | None]:
    return channel.name, channel.center_hz
