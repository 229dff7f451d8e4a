"""The types that every package shares: channels, their states, and the messages of a slot."""
