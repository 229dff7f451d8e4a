"""Recordings: one reader a format, all giving the same trace type.

`formats` tells a file's format by its content and calls its reader, which returns a `Reading`.
`trace` turns that into states.
"""

from cradio.traces.options import TraceOptions
from cradio.traces.trace import Trace

__all__ = ["Trace", "TraceOptions"]
