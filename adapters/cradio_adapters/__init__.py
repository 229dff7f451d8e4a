"""The sources and sinks that ship with cradio. Internal: they join through entry points."""
