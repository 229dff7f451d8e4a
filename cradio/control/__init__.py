"""The slot loop, its clock, and the protocols of the sources and sinks that it drives."""
