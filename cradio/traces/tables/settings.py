"""The columns of a wide table that are constant in its first rows, and may not stay so.

They may state the frequencies of the bins. Or, in a long table that is sorted by channel, one of
them names the channel, which shows only where the second channel begins.
"""

import numpy as np

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Request
from cradio.traces.tables import preamble
from cradio.traces.tables.evidence import Column
from cradio.traces.tables.grid import Batch, Grid
from cradio.traces.tables.headings import Says
from cradio.traces.tables.places import in_doubt
from cradio.traces.tables.roles import Roles


class Watch:
    def __init__(self, columns: list[Column], level: Column | None) -> None:
        """With a `level`, the columns may name channels. Otherwise they give frequencies."""
        self._columns, self._level = columns, level
        self._last_time = np.nan

    def check(self, batch: Batch, times: Floats | None) -> None:
        falls = times is not None and bool((np.diff(times, prepend=self._last_time) < 0).any())
        self._last_time = np.nan if times is None else times[-1]
        for each in self._columns:
            numbered = not each.is_text and each.says is not Says.OTHER
            if self._level and not (falls or (numbered and times is None)):
                continue
            cells = (batch.texts if each.is_text else batch.numbers)(each.at)
            if not len(changed := np.flatnonzero((cells != each.keys[0]) & (cells == cells))):
                continue
            if self._level:
                raise in_doubt(each, self._level)
            raise InputError(
                f"{batch.place(changed[0])} changes column {each.label}, and so the frequencies "
                "of its bins; split the file there"
            )


def follow(grid: Grid, roles: Roles, request: Request) -> tuple[Floats | None, Watch | None]:
    """The frequencies of the bins, where they are stated, and what to check in each batch."""
    count, options = len(roles.values), request.options
    if (axis := preamble.axis(grid.preamble, count)) is not None:
        return axis, None
    numbers = [each for each in roles.settings if each.name and not each.is_text]
    tuning = [each for each in numbers if each.middle >= 100 or each.heading.hertz]
    stated = "\n".join(f"{each.name}: {each.middle:.12g}" for each in tuning)
    if count > 4 and (axis := preamble.axis(stated, count)) is not None:
        return axis, Watch(tuning, None)
    if count <= 2 and roles.settings and options.channel_column is None:
        return None, Watch(list(roles.settings), roles.values[0])
    return None, None
