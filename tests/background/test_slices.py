import asyncio
import time

from cradio.background.slices import in_slices


async def test_others_run_between_slow_pieces():
    made, seen = [], set()

    def pieces():
        for number in range(20):
            time.sleep(0.001)
            made.append(number)
            yield number

    work = asyncio.create_task(in_slices(pieces()))
    while not work.done():
        seen.add(len(made))
        await asyncio.sleep(0)
    assert work.result() == list(range(20))
    assert len(seen) > 5
