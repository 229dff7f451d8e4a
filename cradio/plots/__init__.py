"""Pictures of a recording and of a run over it. They need the `plot` extra."""
