"""Simulated spectrum: Markov chains, the scenarios made of them, and their theory."""
