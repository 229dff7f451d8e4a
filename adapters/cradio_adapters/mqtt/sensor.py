"""`cradio sensor`: serves a local source to a controller elsewhere."""

import asyncio
import time
from contextlib import AsyncExitStack

import structlog

from cradio.control.clock import DEFAULT_SLOT_SECONDS, SlotClock
from cradio.control.source import Source, SourceEnded
from cradio.daemon import systemd
from cradio.daemon.assembly import open_source
from cradio.daemon.config import Config
from cradio.engine.sensors.settings import Mode
from cradio.errors import InputError
from cradio.slot.channels import check_name
from cradio_adapters.mqtt.connection import Connection
from cradio_adapters.mqtt.payloads import Writer
from cradio_adapters.mqtt.responder import Responder

log = structlog.get_logger()

_NAMES_LOGGED = 16


async def serve(
    config: Config, *, mode: Mode = "request", partial: bool = False, name: str | None = None
) -> None:
    """Until it is cancelled or, in `stream` mode, the source ends."""
    if name is not None:
        check_name(name)
    if "mqtt" not in config.sinks:
        raise InputError("a sensor needs a broker; add an [mqtt] table with its host")
    if config.source.name == "mqtt":
        raise InputError(
            "a sensor serves a source of its own, and these are a controller's settings; "
            "set source.kind to a radio, replay or simulated"
        )
    connection = Connection(config.sinks["mqtt"].settings, config.settings.node, guest="sensor")
    async with AsyncExitStack() as stack:
        source, spectrum = await stack.enter_async_context(open_source(config))
        responder = None
        if mode == "request":
            responder = Responder(connection, source, spectrum, partial=partial, name=name)
        stack.push_async_callback(connection.close)
        await connection.open()
        for notice in (*config.notices, *source.notices):
            log.info("notice", text=notice)
        log.info(
            "serving as a sensor",
            node=config.settings.node,
            mode=mode,
            name=name,
            source=config.source.name,
            channels=len(spectrum.channels),
            names=[channel.name for channel in spectrum.channels[:_NAMES_LOGGED]],
            seed=config.seed,
        )
        systemd.notify("READY=1")
        stack.callback(asyncio.create_task(systemd.feed_watchdog(lambda: False)).cancel)
        if responder:
            stack.callback(_log_totals, responder)
            await responder.run()
        # At full speed, a recording would be over before a controller had used one report of it.
        period = config.settings.slot.duration or spectrum.slot_seconds or DEFAULT_SLOT_SECONDS
        await _stream(connection, source, Writer(spectrum, sensor=name), period)


def _log_totals(responder: Responder) -> None:
    rejected = {reason: count for reason, count in responder.rejections.counts.items() if count}
    log.info("stopping", answered=responder.answered, rejected=rejected)


async def _stream(connection: Connection, source: Source, writer: Writer, period: float) -> None:
    """Publish a sweep in each period, or as often as the source can make one."""
    seq = time.time_ns() // 1000  # so that a restart repeats no number
    with SlotClock(period) as clock:
        while True:
            tick = clock.current()
            began = time.time()  # the oldest part of a sweep decides what it is good for
            try:
                sweep = await source.sweep()
            except SourceEnded:
                log.info("the source has ended")
                return
            if sweep is None:
                raise InputError("this source cannot sense every channel; use --mode request")
            seq += 1
            connection.send(connection.topics.sense, writer.report(sweep, seq, began))
            await clock.wait(tick + 1)
