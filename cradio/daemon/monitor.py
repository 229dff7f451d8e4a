"""A consistent look at a running controller, for the threads that serve and draw it."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Protocol

import numpy as np

from cradio.background.slices import in_slices
from cradio.control.link_controller import LinkController
from cradio.control.loop import AnyLoop
from cradio.daemon.config import Config
from cradio.daemon.metrics.families import Scrape
from cradio.scoring.scoreboard import share
from cradio.scoring.summary import LinkScore, Summary
from cradio.settings.units import format_duration
from cradio.slot.messages import BLOCKED, NO_CHANNEL
from cradio.slot.stats import Stat
from cradio.storage.terminal import some

_PATIENCE_SECONDS = 5


class Reporter(Protocol):
    @property
    def notices(self) -> Sequence[str]: ...

    def stats(self) -> Sequence[Stat]: ...


class Monitor:
    """Made on the event loop before the source opens, and shown the controller once it runs."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._scraping = asyncio.Lock()
        self.controller: AnyLoop | None = None
        self.metrics_url: str | None = None
        self.parts: list[Reporter] = []
        """Beside the controller's own."""

    @property
    def page_url(self) -> str | None:
        return self.metrics_url and self.metrics_url.removesuffix("metrics")

    def watch(self, config: Config, controller: AnyLoop) -> None:
        self.config = config
        self.controller = controller

    def summary(self) -> Summary:
        """On the event loop only."""
        assert self.controller is not None
        board, source = self.controller.scoreboard, self.controller.source
        channels = board.channel_scores()
        missed = sum(board.missed.values())
        parts: list[Reporter] = [*self.parts, source, *self.controller.sinks]
        notices = [*self.config.notices, *(notice for part in parts for notice in part.notices)]
        names, columns = channels.names, channels.columns
        never = np.flatnonzero((columns["missed"] > 0) & (columns["selected"] == 0))
        if unseen := [names[each] for each in never.tolist()]:
            notices.append(f"chosen but never observed: {some(unseen)}")
        if spells := self.controller.deafness.spells:
            times = "once" if spells == 1 else f"{spells:,} times"
            after = format_duration(self.controller.deafness.after)
            notices.append(f"the node went deaf {times}: no slot was observed for {after}")
        earshot = self.controller.earshot
        silent = [] if earshot.lost else [names[each] for each in sorted(earshot.silent)]
        if silent:
            notices.append(f"set aside, as they are not heard: {some(silent)}")
        in_use = board.in_use()
        self.controller.orders.expire()
        orders = self.controller.orders.snapshot()
        notices += filter(None, [self.controller.orders.why_silent()])
        return Summary(
            node=self.config.settings.node,
            policy=str(self.config.policy),
            seed=self.config.seed,
            slots=board.slots,
            missed=missed,
            missed_by_reason=dict(board.missed),
            reward=board.reward(),
            idle_share=share(board.idle_slots(), board.chances()),
            switches=board.switches,
            regret=board.regret(),
            regret_basis=board.spectrum.basis,
            throughput_bytes=board.bits / 8,
            throughput_bps=share(board.bits, board.seconds),
            channel=None if board.channel is None or not in_use else names[board.channel],
            phase=self.controller.phase,
            source_up=self.controller.source_up,
            channels=channels,
            notices=notices,
            links=link_scores(self.controller),
            deaf=self.controller.deafness.deaf,
            silent=silent,
            blocked=list(orders["blocked"]),
            blocked_until={name: end for name, end in orders["blocked"].items() if end},
            pinned=orders["pins"],
        )

    def _scrape(self) -> Scrape | None:
        controller = self.controller
        if controller is None:
            return None
        stats = [
            Stat("slot_duration_seconds", "A slot's length; 0 at full speed.", controller.period),
            Stat("sink_errors_total", "Exceptions raised by sinks.", controller.sink_errors),
        ]
        stats += controller.policy.stats()
        parts: list[Reporter] = [controller.source, *self.parts, *controller.sinks]
        for part in parts:
            stats += part.stats()
        lateness = replace(controller.lateness, counts=list(controller.lateness.counts))
        delivery = controller.planner.delivery.measured() if controller.planner else None
        return Scrape(self.summary(), self.config.source.name, lateness, stats, delivery)

    async def _exposition(self) -> list[bytes]:
        async with self._scraping:  # or each of many clients would have a slice of every turn
            if self.controller:
                await self.controller.lull()
            return await in_slices(scrape.pieces()) if (scrape := self._scrape()) else []

    def scrape(self) -> bytes:
        future = asyncio.run_coroutine_threadsafe(self._exposition(), self._loop)
        try:
            return b"".join(future.result(_PATIENCE_SECONDS))
        except CancelledError:  # the loop is ending
            raise TimeoutError from None
        finally:
            future.cancel()

    def why_unhealthy(self) -> str | None:
        return "the slots have stalled" if self.controller and self.controller.stalled else None

    def why_unready(self) -> str | None:
        if self.controller is None:
            return "starting"
        if self.controller.deafness.deaf and self.controller.why_missed == BLOCKED:
            return self.why_unhealthy() or "the node is deaf, as its channels are blocked"
        if not self.controller.source.up:
            return self.why_unhealthy() or "the source is down"
        return self.why_unhealthy() or (
            "the node is deaf" if self.controller.deafness.deaf else None
        )


def link_scores(controller: AnyLoop) -> list[LinkScore]:
    if not isinstance(controller, LinkController):
        return []
    board = controller.scoreboard
    return [
        LinkScore(
            link.name,
            None if tally.channel == NO_CHANNEL else board.spectrum.channels[tally.channel].name,
            tally.granted,
            acked.sent,
            acked.delivered,
            acked.bytes,
            None
            if acked.bytes is None
            else share(8 * acked.bytes, board.seconds - tally.since_seconds),
            tally.switches,
            tally.missed,
            tally.waited,
        )
        for link, tally, acked in zip(
            controller.links, board.links, controller.planner.ledger.totals, strict=True
        )
    ]
