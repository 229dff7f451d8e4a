import asyncio
import time

from cradio.background.time_slicing import collect_in_time_slices


async def test_others_run_between_slow_pieces():
    made, seen = [], set()

    def chunks():
        for number in range(20):
            time.sleep(0.001)
            made.append(number)
            yield number

    work = asyncio.create_task(collect_in_time_slices(chunks()))
    while not work.done():
        seen.add(len(made))
        await asyncio.sleep(0)
    assert work.result() == list(range(20))
    assert len(seen) > 5
