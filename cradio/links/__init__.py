"""Which link gets which channel, for any policy. The engine drives it through `planner`."""
