import asyncio
import json

import msgspec
import pytest
import redis

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading
from stream_app.worker import service
from tests.running import PATIENCE_SECONDS
from tests.worker.series import GRACE, NAIVE_SETTINGS


class Harness:
    def __init__(self, worker, store):
        self.worker, self.store, self.heard, self.in_order = worker, store, {}, []

    def hear(self, kind, meter, message):
        self.heard[json.loads(message)["id"]] = json.loads(message)
        self.in_order.append(json.loads(message))

    async def submit(self, readings):
        return await self.worker.submit(msgspec.convert(readings, list[Reading]))

    async def takes(self, readings):
        try:
            return not await self.submit(readings)
        except LoadstreamError:
            return False

    async def until(self, probe):
        async with asyncio.timeout(PATIENCE_SECONDS):
            while not await probe():  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    async def latest(self, meter):
        forecasts = await self.worker.latest(meter)
        return forecasts and json.loads(msgspec.json.encode(forecasts[1]))

    def alerts(self):
        return [(message["meter"], message["kind"]) for message in self.heard.values() if "kind" in message]


@pytest.fixture
def play(tmp_path):
    async def run(scenario, meter=NAIVE_SETTINGS, **options):
        meter = msgspec.structs.replace(meter, grace=GRACE)
        settings = Settings(ServiceSettings(data_dir=str(tmp_path), **options), meter)
        async with service.open_worker(settings) as worker:
            with redis.Redis.from_url((tmp_path / "address").read_text().strip()) as store:
                harness = Harness(worker, store)
                async with worker.follow(harness.hear):
                    await scenario(harness)

    return lambda *arguments, **options: asyncio.run(run(*arguments, **options))
