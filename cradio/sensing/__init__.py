"""Turns samples into levels, and levels into states. It has no I/O and no clock."""
