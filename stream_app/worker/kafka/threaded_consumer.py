"""A consumer outside the workers' group, with a thread for its calls, which block."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from stream_app.config.service import ServiceSettings
from stream_app.worker.kafka.access import client_config, refresh_leaders

ANSWER_SECONDS = 3
RETRY_SECONDS = 0.1

Result = TypeVar("Result")

_CONFIG = {
    "enable.auto.commit": False,
    # A partition may end in offsets that hold no record, such as a transaction's marker.
    "enable.partition.eof": True,
}


class ThreadedConsumer:
    """For one topic. Whatever uses `client` has to go through `run` or `ask`."""

    def __init__(self, service: ServiceSettings, topic: str, config: Mapping[str, Any], thread_name: str) -> None:
        self.client = Consumer(client_config(service) | _CONFIG | dict(config))
        self._topic, self._thread = topic, ThreadPoolExecutor(1, thread_name)

    async def run(self, call: Callable[..., Result], *arguments: Any) -> Result:
        """Make a call on the consumer's thread."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)

    async def ask(
        self,
        call: Callable[..., Result],
        *arguments: Any,
        on_error: Callable[[KafkaError], Awaitable[None]] | None = None,
    ) -> Result:
        """As `run`, but tried again until Kafka answers or `on_error` raises."""
        while True:
            try:
                return await self.run(call, *arguments)
            except KafkaException as error:
                if on_error:
                    await on_error(error.args[0])
                await asyncio.sleep(RETRY_SECONDS)
                await self.run(refresh_leaders, self.client, self._topic, ANSWER_SECONDS)

    def held(self, partition: int) -> range:
        """The offsets that a partition holds. It blocks."""
        found = self.client.get_watermark_offsets(TopicPartition(self._topic, partition), timeout=ANSWER_SECONDS)
        if not found:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return range(*found)

    def close(self) -> None:
        """The thread may be waiting for a server that is away, so it is left to finish by itself."""
        self._thread.submit(self.client.close)
        self._thread.shutdown(wait=False)
