"""Recordings. Each format has a reader, and all of them give the same type of trace.

`formats` recognises a file by its content and calls its reader, which returns a `Reading`.
`timeline` and `plausibility` then check its times and levels, and `trace` turns it into states.
"""

from cradio.traces.options import TraceOptions
from cradio.traces.trace import Trace

__all__ = ["Trace", "TraceOptions"]
