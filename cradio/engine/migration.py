"""Gives a new engine the state of an earlier one, whose channels and links may have differed.

What was learned stays with each channel that kept its name and centre, and with each link that kept
its name. Both a restart and a reload go through here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cradio.engine.engine import Engine
from cradio.links.assignment import Spans
from cradio.links.migration import migrate_planner
from cradio.policies.migration import migrate
from cradio.policies.spec import PolicySpec
from cradio.scoring.scoreboard import Scoreboard
from cradio.slot.channels import Channel
from cradio.slot.reindexing import Reindexing
from cradio.storage.terminal import some


def describe(engine: Engine) -> dict[str, Any]:
    """What a later `Migration` must know of this engine, as JSON data."""
    spectrum = engine.spectrum
    return {
        "channels": [[each.name, each.center_hz, each.width_hz] for each in spectrum.channels],
        "rewards": list(spectrum.rewards),
        "regret_basis": spectrum.basis,
        "links": [link.name for link in engine.setup.links],
    }


class Migration:
    """Each method adds to `notices` whatever did not stay as it was."""

    def __init__(self, earlier: Mapping[str, Any], engine: Engine) -> None:
        """`earlier` is what `describe` gave for the earlier engine."""
        self._engine, self._channels = engine, engine.spectrum.channels
        self.old_channels = tuple(Channel(*each) for each in earlier["channels"])
        self._old_basis = earlier["regret_basis"]
        self._old_links: list[str] = earlier.get("links", [])
        self._new_links = [link.name for link in engine.setup.links]
        self.channels = Reindexing.between(
            map(_identity, self.old_channels), map(_identity, self._channels)
        )
        self.links = Reindexing.between(self._old_links or [""], self._new_links or [""])
        self.notices: list[str] = []

    def learning(self, snapshot: Mapping[str, Any], spec: PolicySpec) -> None:
        """Migrate the policy, the scoreboard and the planner."""
        engine = self._engine
        same_channels = self.channels.origins == list(range(len(self.old_channels)))
        same_links = self._old_links == self._new_links
        if same_channels and same_links and self._old_basis == engine.spectrum.basis:
            engine.restore(snapshot)
            return
        old_names = [each.name for each in self.old_channels]
        self._note_changes("channels", self.channels, old_names, [c.name for c in self._channels])
        reindexing = Reindexing.between(self._old_links, self._new_links)
        self._note_changes("links", reindexing, self._old_links, self._new_links)

        spectrum = replace(engine.spectrum, channels=self.old_channels, basis=self._old_basis)
        former = Scoreboard(spectrum, len(self._old_links))
        former.restore(snapshot["scoreboard"])
        engine.scoreboard.adopt(former, self.channels, self.links)

        engine.grants.restore(snapshot.get("grants", {}))

        learned = snapshot.get("policy")
        if learned is not None and not same_channels:
            problem, board = engine.policy.problem, engine.scoreboard
            before = replace(problem, channels=len(old_names), channel_names=tuple(old_names))
            origins, counts = self.channels.origins, board.counts().tolist()
            policy, notice = migrate(spec, learned, before, problem, origins, counts, board.slots)
            learned = policy.snapshot()
            self.notices += filter(None, [notice])
        if learned is not None:
            engine.policy.restore(learned)
        if "planner" in snapshot:
            migrate_planner(engine.chooser.planner, snapshot["planner"], self.channels, self.links)

    def _note_changes(
        self, what: str, reindexing: Reindexing, old: Sequence[str], new: Sequence[str]
    ) -> None:
        if reindexing.origins == list(range(len(old))):
            return
        added = [
            name for name, origin in zip(new, reindexing.origins, strict=True) if origin is None
        ]
        gone = [name for index, name in enumerate(old) if index not in reindexing.to]
        both = {*added} & {*gone}
        kinds = {
            "added": [name for name in added if name not in both],
            "removed": [name for name in gone if name not in both],
            "a new centre, and so a new start, for": [name for name in added if name in both],
        }
        changes = [f"{words} {some(names)}" for words, names in kinds.items() if names]
        self.notices.append(
            f"the {what} have changed: {'; '.join(changes) or 'reordered'}"
            + (
                f"; what was learned stays with the {len(reindexing.to)} kept"
                if reindexing.to
                else ""
            )
        )

    def overrides(self, snapshot: Mapping[str, Any], taken_at: float = -math.inf) -> None:
        """Migrate the blocks and pins. `taken_at` is the snapshot's steady time, if it is known."""
        kept = {self.old_channels[index].name for index in self.channels.to}
        migrated: dict[str, Any] = {"blocked": {}, "seconds_left": {}, "pins": {}}
        for link, name in snapshot["pins"].items():
            if name in kept and link in (self._new_links or [""]):
                migrated["pins"][link] = name
            else:
                self.notices.append(f"a pin to {name!r} was dropped with its channel or link")
        blocked = [each for each in self.old_channels if each.name in snapshot["blocked"]]
        for old in sorted(blocked, key=lambda each: each.name in kept):  # its own block comes last
            for heir in [old.name] if old.name in kept else self._heirs_of_block(old):
                migrated["blocked"][heir] = snapshot["blocked"][old.name]
                migrated["seconds_left"][heir] = snapshot.get("seconds_left", {}).get(old.name, 0)
        self.notices += self._engine.overrides.restore(migrated, taken_at)
        # If a block has ended meanwhile, the policy must be told that it has the channel back.
        self._engine.chooser.excluded.update(self._engine.overrides.blocked)

    def _heirs_of_block(self, old: Channel) -> list[str]:
        """A block passes to a channel of its name or centre, and to a new one that overlaps it."""
        touching = Spans([*self._channels, old]).touching(len(self._channels))
        heirs = [
            each.name
            for index, each in enumerate(self._channels)
            if each.name == old.name
            or (old.center_hz is not None and each.center_hz == old.center_hz)
            or (touching[index] and self.channels.origins[index] is None)
        ]
        fate = f"now holds for {some(heirs)}" if heirs else "went with its channel"
        self.notices.append(f"the block of {old.name!r} {fate}")
        if not heirs:
            self._engine.log.warning("a block has ended with its channel", channel=old.name)
        return heirs


def _identity(channel: Channel) -> tuple[str, float | None]:
    return channel.name, channel.center_hz
