"""cradio: a channel-selection daemon for cognitive radio testbeds.

The public Python names are those of `cradio.policies` and `cradio.plugin`. Every other module is
internal and may change.
"""

__version__ = "0.2.0"
