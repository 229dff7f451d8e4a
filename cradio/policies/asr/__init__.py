"""ASR: the paper's epochs and rule, and the guard against a channel that is lost."""
