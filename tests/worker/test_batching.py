import asyncio

import pytest

from stream_app.worker.agent.gathering import BATCH_BYTES, BATCH_RECORDS, gather_batches
from stream_app.worker.records import InputRecord, Origin


def record(offset, size=1):
    return InputRecord("readings", Origin("id", 0, offset), False, 1.0, None, b" " * size, None)


async def flow(records, taken=None):
    for each in records:
        if taken is not None:
            taken.append(each)
        yield each


async def gathered(records):
    return [batch async for batch in gather_batches(records)]


def test_a_backlog_comes_in_full_batches_and_in_order():
    records = [record(offset) for offset in range(2 * BATCH_RECORDS + 5)]
    result = asyncio.run(gathered(flow(records)))
    assert [len(batch) for batch in result] == [BATCH_RECORDS, BATCH_RECORDS, 5]
    assert [each for batch in result for each in batch] == records


def test_a_lone_record_does_not_wait_for_company():
    async def lone():
        yield record(0)
        await asyncio.Future()

    async def first():
        return await anext(gather_batches(lone()))

    assert asyncio.run(first()) == [record(0)]


def test_a_busy_agent_has_only_one_batch_read_ahead():
    async def read_ahead():
        taken = []
        source = gather_batches(flow([record(offset, BATCH_BYTES) for offset in range(9)], taken))
        await anext(source)
        for _ in range(100):
            await asyncio.sleep(0)
        return len(taken)

    assert asyncio.run(read_ahead()) == 2


def test_an_error_of_the_source_reaches_the_agent():
    async def broken():
        yield record(0)
        raise ConnectionError

    with pytest.raises(ConnectionError):
        asyncio.run(gathered(broken()))
