"""What is played unless the user says otherwise. `--help` imports this, so it imports nothing."""

POLICIES = (
    "asr",
    "markov",
    "forecast",
    "forecast:sees=chosen",
    "reactive",
    "thompson",
    "ucb1",
    "rca",
    "dsee",
    "survey",
)
SCENARIO_SLOTS = 100_000
SCENARIO_SLOTS_WITH_LINKS = 10_000
SCENARIO_RUNS = 10
RECORDING_RUNS = 5
