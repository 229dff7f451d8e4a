"""Policies that act on each channel's Markov chain, learned or given."""
