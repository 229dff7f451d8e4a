"""Which link gets which channel, for any policy. No I/O, clock or asyncio.

`planner` puts the others together. Live runs, replay and experiments all drive that one object.
"""
