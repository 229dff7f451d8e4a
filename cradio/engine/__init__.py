"""Every rule of a slot. It is told the time and what happened, and has no I/O, clock or asyncio."""
