"""A consistent view of a running controller, for the threads that serve and draw it."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Protocol

import numpy as np

from cradio.background.time_slicing import collect_in_time_slices
from cradio.control.clock import now
from cradio.control.controller import Controller
from cradio.control.playback import Playback
from cradio.control.source import Source
from cradio.daemon.config import Config
from cradio.daemon.metrics.families import Scrape
from cradio.scoring.scoreboard import share
from cradio.scoring.summary import LinkScore, Summary
from cradio.settings.hooks import hook
from cradio.settings.units import format_duration, format_time
from cradio.slot.links import Hold
from cradio.slot.messages import BLOCKED, NO_CHANNEL
from cradio.slot.stats import Stat
from cradio.storage.terminal import some

_PATIENCE_SECONDS = 5
_BRIEF_HOLD_SECONDS = 0.1


class Reporter(Protocol):
    @property
    def notices(self) -> Sequence[str]: ...

    def stats(self) -> Sequence[Stat]: ...


class Monitor:
    """It is made on the event loop before the source opens, and is given the controller later."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._scraping = asyncio.Lock()
        self.controller: Controller | None = None
        self.metrics_url: str | None = None
        self.parts: list[Reporter] = []
        """Those that report in addition to the source, the policy and the sinks."""

    @property
    def page_url(self) -> str | None:
        return self.metrics_url and self.metrics_url.removesuffix("metrics")

    def watch(self, config: Config, controller: Controller) -> None:
        self.config = config
        self.controller = controller

    def summary(self) -> Summary:
        """Call this on the event loop only."""
        assert self.controller is not None
        engine, source, moment = self.controller.engine, self.controller.source, now()
        board, health = engine.scoreboard, engine.health
        channels = board.channel_scores()
        missed = sum(board.missed.values())
        parts: list[Reporter] = [*self.parts, source, *self.controller.sinks]
        notices = [*self.config.notices, *(notice for part in parts for notice in part.notices)]
        names, columns = channels.names, channels.columns
        never = np.flatnonzero((columns["missed"] > 0) & (columns["selected"] == 0))
        if unseen := [names[each] for each in never.tolist()]:
            notices.append(f"chosen but never observed: {some(unseen)}")
        if periods := health.deaf_periods:
            times = "once" if periods == 1 else f"{periods:,} times"
            after = format_duration(health.deaf_after)
            notices.append(f"the node went deaf {times}: no slot was observed for {after}")
        unresponsive = [names[each] for each in health.set_aside]
        if unresponsive:
            notices.append(f"set aside, as they are not heard: {some(unresponsive)}")
        in_use = board.in_use()
        engine.overrides.expire(moment)
        overrides = engine.overrides.snapshot()
        notices += filter(None, [engine.overrides.why_silent()])
        hold = notable_hold(self.controller)
        notices += [describe_hold(hold)] if hold else []
        links = link_scores(self.controller)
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
            phase=engine.phase,
            source_up=self.controller.source_up,
            channels=channels,
            notices=list(dict.fromkeys(notices)),
            links=links,
            deaf=health.deaf,
            silent=unresponsive,
            blocked=list(overrides["blocked"]),
            blocked_until={name: end for name, end in overrides["blocked"].items() if end},
            pinned=overrides["pins"],
            doubts=list(source.doubts) if isinstance(source, Playback) else [],
            moves=sum(link.moves for link in links),
            harm=share(
                sum(link.busy_after for link in links), sum(link.rechecked for link in links)
            ),
            refused=dict(engine.grants.refused),
            withdrawn=engine.grants.withdrawn,
            hold=hold.reason if hold else None,
            hold_until=moment.unix + hold.seconds if hold and hold.seconds else None,
            rules=engine.rules.status(engine.rule_time(moment)) if engine.rules else [],
            sensors=list(hook(source, Source.sensor_health)()),
        )

    def _scrape(self) -> Scrape | None:
        controller = self.controller
        if controller is None:
            return None
        stats = [
            Stat("slot_duration_seconds", "A slot's length; 0 at full speed.", controller.period),
            Stat("sink_errors_total", "Exceptions raised by sinks.", controller.sink_errors),
        ]
        stats += controller.engine.policy.stats()
        parts: list[Reporter] = [controller.source, *self.parts, *controller.sinks]
        for part in parts:
            stats += part.stats()
        lateness = replace(controller.lateness, counts=list(controller.lateness.counts))
        delivery = (
            controller.engine.chooser.planner.delivery.measured() if self.config.links else None
        )
        return Scrape(self.summary(), self.config.source.name, lateness, stats, delivery)

    async def _exposition(self) -> list[bytes]:
        async with self._scraping:  # concurrent scrapes would each delay every slot
            if self.controller:
                await self.controller.between_slots()
            return (
                await collect_in_time_slices(scrape.chunks()) if (scrape := self._scrape()) else []
            )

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
        health, source = self.controller.engine.health, self.controller.source
        if unhealthy := self.why_unhealthy():
            return unhealthy
        if hold := notable_hold(self.controller):
            return describe_hold(hold)
        if health.deaf and health.why_missed == BLOCKED:
            return "the node is deaf, as its channels are blocked"
        if not source.up:
            cause = hook(source, Source.why_down)()
            return f"the source is down: {cause}" if cause else "the source is down"
        return "the node is deaf" if health.deaf else None


def notable_hold(controller: Controller) -> Hold | None:
    """Why the node grants nothing, unless it only waits out a short slot after a reload."""
    hold = controller.engine.grants.hold(now())
    return hold if hold and (hold.seconds is None or hold.seconds > _BRIEF_HOLD_SECONDS) else None


def describe_hold(hold: Hold) -> str:
    until = f" until {format_time(now().unix + hold.seconds)}" if hold.seconds else ""
    return f"the node is waiting, and grants nothing{until}: {hold.reason}"


def link_scores(controller: Controller) -> list[LinkScore]:
    engine = controller.engine
    if not engine.setup.links:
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
            tally.moves,
            tally.rechecked,
            tally.busy_after,
            share(tally.busy_after, tally.rechecked),
        )
        for link, tally, acked in zip(
            engine.setup.links, board.links, engine.chooser.planner.ledger.totals, strict=True
        )
    ]
