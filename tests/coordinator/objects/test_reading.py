import asyncio

import pytest

from rackmsr_coordinator.objects.reading import _one_ahead


async def _stripes(events, failing=None):
    try:
        for number in range(5):
            if number == failing:
                raise OSError("unreadable")
            events.append(number)
            yield [bytes([number])]
    finally:
        events.append("closed")


@pytest.mark.parametrize("failing", [None, 1])
def test_reading_stays_one_stripe_ahead_and_stops_with_its_reader(failing):
    async def scenario():
        events = []
        stripes = _one_ahead(_stripes(events, failing))
        assert await anext(stripes) == [b"\0"]
        for _ in range(20):
            await asyncio.sleep(0)
        await stripes.aclose()
        assert events == ([0, "closed"] if failing else [0, 1, "closed"])

    asyncio.run(scenario())


def test_the_error_of_a_stripe_read_ahead_comes_after_the_stripes_before_it():
    async def scenario():
        taken = []
        with pytest.raises(OSError, match="unreadable"):
            async for parts in _one_ahead(_stripes([], failing=3)):
                taken += parts
        assert taken == [b"\0", b"\1", b"\2"]

    asyncio.run(scenario())
