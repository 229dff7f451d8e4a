"""A node's open sinks, and how they change when the settings are reloaded.

A sink is kept if its own settings and the node's layout are unchanged. If only the layout has
changed, it is kept if it can `reopen`. Any other sink is closed, and a new one is opened.
"""

from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import NamedTuple, TypeAlias

from cradio.control.context import Context
from cradio.control.sink import Sink
from cradio.daemon.config import Config
from cradio.settings.hooks import hook, overrides
from cradio.slot.spectrum import Spectrum

Layout: TypeAlias = tuple[object, ...]


def layout_of(config: Config) -> Layout:
    """All the settings that a source or sink may have taken into account when it opened."""
    slot, links = config.settings.slot, [link.name for link in config.links]
    timing = slot.duration, slot.switch_cost, slot.quiet
    # These decide whether the source is asked for every channel's state.
    moves = any(link.retune_seconds is not None for link in config.links)
    holds_off = any(rule.hold_off for rule in config.rules)
    return config.source.settings, config.channels, links, *timing, moves, holds_off


class _OpenSink(NamedTuple):
    sink: Sink
    settings: object
    layout: Layout


class OpenSinks:
    def __init__(self, extra: Sequence[Sink]) -> None:
        """`extra` are sinks that the settings do not name, such as the live page's."""
        self.extra = extra
        self._open: dict[str | int, _OpenSink] = {}  # by table name, or by index into `extra`

    def reusable(self, config: Config) -> dict[str, Sink]:
        layout = layout_of(config)
        return {
            name: entry.sink
            for name, part in config.sinks.items()
            if (entry := self._open.get(name))
            and entry.settings == part.settings
            and (entry.layout == layout or overrides(entry.sink, Sink.reopen))
        }

    def usable_with(self, config: Config) -> list[Sink]:
        return [entry.sink for entry in self._open.values() if entry.layout == layout_of(config)]

    async def verify_new(self, context: Context) -> None:
        """Raises an InputError, before anything is closed, if a new sink could not work."""
        known = [entry.sink for entry in self._open.values()]
        for sink in context.sinks.values():
            if sink not in known:
                await hook(sink, Sink.verify)()

    async def change_to(self, config: Config, context: Context, spectrum: Spectrum) -> list[str]:
        """Returns the notices of the sinks that were replaced."""
        layout, notices = layout_of(config), []
        wanted: dict[str | int, _OpenSink] = {
            name: _OpenSink(sink, config.sinks[name].settings, layout)
            for name, sink in context.sinks.items()
        }
        wanted.update(enumerate(_OpenSink(sink, None, layout) for sink in self.extra))
        # The sinks that stay are brought up to date first, since acknowledgements keep coming.
        leaving = [
            key
            for key in list(self._open)
            if not await self._keep(key, wanted.get(key), context, spectrum)
        ]
        for key in leaving:
            await (sink := self._open.pop(key).sink).close()
            notices += sink.notices if isinstance(key, str) else []
        for key, entry in wanted.items():
            if key not in self._open:
                try:
                    await entry.sink.open(spectrum)
                except BaseException:
                    await entry.sink.close()
                    raise
                self._open[key] = entry
        return notices

    async def _keep(
        self, key: str | int, wanted: _OpenSink | None, context: Context, spectrum: Spectrum
    ) -> bool:
        entry = self._open[key]
        if wanted is None or wanted.sink is not entry.sink:
            return False
        if entry.layout == wanted.layout:
            if isinstance(key, str):
                entry.sink.context = context
            return True
        if not overrides(entry.sink, Sink.reopen):
            return False
        self._open[key] = entry._replace(layout=())  # it fits no settings if `reopen` fails
        await entry.sink.reopen(context, spectrum)
        self._open[key] = wanted
        return True

    async def close(self) -> None:
        async with AsyncExitStack() as stack:
            for entry in self._open.values():
                stack.push_async_callback(entry.sink.close)
