"""Tables of states or levels."""
