"""A run put together from its settings: resuming, checking, recording, logs, metrics and HTTP."""
