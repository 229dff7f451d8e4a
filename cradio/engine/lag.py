"""How old a sender's data is, when its clock need not agree with ours.

Each piece of data has a time on the sender's clock: a report's `time`, or a count of samples over
their rate. Its arrival minus that time is its offset. The least offset seen stands for "no lag",
and whatever an offset exceeds it by is that data's lag. These rules keep the reference honest:

- It falls at once to any lower offset, so a clock that steps ahead hides no later lag.
  Only a wild time is forgiven: a leap far ahead that the next few pieces of data take back.
- It rises no faster than two clocks can drift apart, and only on data that is on time. A lasting
  lag is therefore never mistaken for drift, however long it lasts.
- A clock that steps back, and samples that are lost unreported, look exactly like lag. They stay
  lag until `reset` is called or `accept_after` has passed.

Two things cannot be seen: a lag that was there from the first piece of data, and one that grows
more slowly than `MAX_DRIFT`.
"""

import math
from typing import Final

MAX_DRIFT: Final = 200e-6
"""Seconds a second. The crystal of a cheap receiver is off by up to about 100 ppm."""
LASTING_SECONDS: Final = 1.0
"""A lag that has gone on for this long is no longer jitter, and deserves a notice."""
HOW_TO_ACCEPT: Final = (
    "if the data is in fact current, accept the lag with `cradio ctl recalibrate`, "
    "or set source.accept_lag_after"
)
"""The end of a notice about a lasting lag."""

_WILD_SECONDS = 60.0
_MOST_WILD_TIMES = 3
_LONGEST_GAP_SECONDS = 60.0  # a longer pause in the data earns no more allowance for drift


class LagMonitor:
    """Follows one sender. It has no clock: every time is given to it, in seconds.

    Data is on time while its lag is at most `tolerance`. `accept_after` is the setting
    `source.accept_lag_after`: once all data has been late for that long, the least lag of that
    stretch becomes the new reference.
    """

    def __init__(self, tolerance: float, accept_after: float | None = None) -> None:
        self.tolerance = tolerance
        self.accept_after = accept_after
        self.accepted = 0
        """How many lags `accept_after` has accepted. Each deserves a notice."""
        self.reset()

    def reset(self) -> None:
        """Take the next data to be on time: on an operator's word, or after a known gap."""
        self.lag: float | None = None
        """Of the latest data; None before the first."""
        self._reference = math.inf
        self._arrived = self._on_time_at = -math.inf
        self._before_leap, self._since_leap = math.inf, 0
        self._late_since: float | None = None
        self._least_while_late = math.inf

    def observe(self, sent: float, arrived: float) -> float:
        """Return the lag of data from `sent` on the sender's clock and `arrived` on ours.

        Ours must be monotonic. The data was current at `arrived` minus the lag.
        """
        offset = arrived - sent
        # Drift goes on through jitter and through a pause in the data, but a lag must not feed it.
        since = max(self._on_time_at, self._arrived - LASTING_SECONDS)
        gap = min(max(arrived - since, 0.0), _LONGEST_GAP_SECONDS)
        self._arrived = arrived
        self._forgive_wild_time(offset)
        drifted = self._reference + MAX_DRIFT * gap
        if offset - drifted <= self.tolerance:
            self._reference, self._late_since = min(drifted, offset), None
            self._on_time_at = arrived
        elif self._late_since is None:
            self._late_since, self._least_while_late = arrived, offset
        else:
            self._least_while_late = min(self._least_while_late, offset)
            if self.accept_after is not None and arrived - self._late_since >= self.accept_after:
                self._reference, self._late_since = self._least_while_late, None
                self.accepted += 1
        self.lag = offset - self._reference
        return self.lag

    def _forgive_wild_time(self, offset: float) -> None:
        self._since_leap += 1
        if offset < self._reference - _WILD_SECONDS:
            self._before_leap, self._since_leap = self._reference, 0
        elif (
            self._since_leap <= _MOST_WILD_TIMES
            and abs(offset - self._before_leap) <= self.tolerance
        ):
            self._reference = self._before_leap

    @property
    def late(self) -> bool:
        """Whether the latest data was later than the tolerance."""
        return self.lag is not None and self.lag > self.tolerance

    @property
    def lasting(self) -> bool:
        """Whether all data has been late for `LASTING_SECONDS`."""
        return self._late_since is not None and self._arrived - self._late_since >= LASTING_SECONDS
