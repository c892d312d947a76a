"""The yardstick: a Faust agent with default settings that does nothing. It prints its messages a second.

`python -m benchmarks.speed.bare_agent BROKERS TOPIC MESSAGES`
"""

import asyncio
import os
import sys
import tempfile
import time

import faust


async def main(brokers: str, topic: str, count: int, directory: str) -> None:
    app = faust.App(
        f"{topic}-bare", broker=f"kafka://{brokers}", value_serializer="raw", web_enabled=False, datadir=directory
    )
    rate: asyncio.Future[float] = asyncio.Future()

    @app.agent(app.topic(topic))
    async def bare(stream: faust.StreamT) -> None:
        seen = 0
        async for _ in stream:
            seen += 1
            if seen == 1:
                began = time.perf_counter()
            elif seen == count:
                rate.set_result((count - 1) / (time.perf_counter() - began))

    await app.start()
    print(await rate, flush=True)
    # Faust's threads would keep the process alive.
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), tempfile.gettempdir()))
