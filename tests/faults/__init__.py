"""A seeded, deterministic simulation of a lab in which things go wrong around the real engine.

    python -m tests.faults --seconds 600      try fresh seeds for that long
    python -m tests.faults --seed 17          replay one seed, and print its events
    python -m tests.faults --without-guards   show that each guard of the engine is needed

`settings` draws a node, `lab` is the world around it, `daemon` drives the engine as `cradio run`
does, and `faults` makes things go wrong. `checker` watches the `events`, and knows nothing else.
"""
