"""The learner for channels that are observed only when chosen (partial observation)."""
