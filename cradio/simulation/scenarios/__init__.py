"""Simulated spectrum: Markov channels that may change, be sensed wrongly, and meet interferers."""

from cradio.simulation.scenarios.builtin import BUILT_IN
from cradio.simulation.scenarios.definition import Definition, build, is_scenario, load, locate
from cradio.simulation.scenarios.scenario import Change, Scenario

__all__ = ["BUILT_IN", "Change", "Definition", "Scenario", "build", "is_scenario", "load", "locate"]
