"""Simulated spectrum: Markov channels that may change, drift and be sensed wrongly."""

from cradio.scenarios.builtin import BUILT_IN
from cradio.scenarios.definition import Definition, build, is_scenario, load, locate
from cradio.scenarios.scenario import Change, Scenario

__all__ = ["BUILT_IN", "Change", "Definition", "Scenario", "build", "is_scenario", "load", "locate"]
