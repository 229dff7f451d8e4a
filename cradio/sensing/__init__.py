"""Samples to levels, and levels to states. NumPy in, NumPy out: no I/O and no clock."""
