"""The learner for channels that are heard in most slots (full observation)."""
