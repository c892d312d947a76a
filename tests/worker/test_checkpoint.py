import asyncio

import pytest
from redis.asyncio import Redis

from stream_app.worker.store.checkpoint import UNKNOWN, Checkpoint, StoreBehindError


@pytest.mark.parametrize("loss", ["emptied", "taken over"])
def test_a_fence_owns_its_partitions_throughout_a_save_and_until_it_loses_one(redis_url, prefix, loss):
    async def scenario():
        async with Redis.from_url(redis_url) as redis:
            checkpoint = Checkpoint(redis, prefix, "topic")
            fence = await checkpoint.fence({0: UNKNOWN, 1: UNKNOWN})
            [renewal] = fence.renew_token()
            await fence.check_ownership()
            with pytest.raises(StoreBehindError):
                await fence.check()
            await redis.execute_command(*renewal)
            await fence.check_ownership()
            await fence.check()

            await (redis.delete(f"{prefix}:ledger") if loss == "emptied" else checkpoint.fence({1: UNKNOWN}))
            with pytest.raises(StoreBehindError):
                await fence.check_ownership()

    asyncio.run(scenario())
