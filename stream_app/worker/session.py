"""One spell of a worker's work: a Faust app, its agent and the watches, from joining until a stop or a failure."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from typing import Any

import faust

from stream_app.errors import LoadstreamError
from stream_app.worker.agent import Agent
from stream_app.worker.link import Tenure
from stream_app.worker.silence import SilenceWatch

log = logging.getLogger(__name__)

FINISH_SECONDS = 15
LEAVE_SECONDS = 5
LOOK_SECONDS = 1.0


class Session:
    def __init__(self, agent: Agent, ready: asyncio.Event) -> None:
        self._agent, self._link, self._health = agent, agent.link, agent.health
        self._ready = ready
        self.silence = SilenceWatch(agent)
        self._failure: asyncio.Future[Exception] = asyncio.Future()
        self._task: asyncio.Task[None] | None = None
        self._link.app.agent(self._link.channel, name="forecaster", concurrency=1)(self._run_agent)

    async def run(self) -> Exception:
        """Work until cancelled, or return what went wrong. Either way, the group has been left by then."""
        jobs = self._run_app(), self._link.watch(), self._watch_progress(), self._watch_store(), self._watch_silence()
        tasks = [asyncio.create_task(self._noting_failure(job)) for job in jobs]
        try:
            return await asyncio.shield(self._failure)
        finally:
            self._ready.clear()
            for task in tasks:
                task.cancel()
            stopping = asyncio.create_task(self._stop())
            try:
                await asyncio.shield(stopping)
            finally:
                await stopping

    async def lag(self) -> int | None:
        """None unless readings are being consumed."""
        # The link may be closed while it is asked.
        with contextlib.suppress(RuntimeError):
            return await self._link.lag() if self._ready.is_set() else None
        return None

    async def _stop(self) -> None:
        """Finish the batch in hand, commit, and leave the group. A batch that takes too long is left for later."""
        has_failed = self._failure.done()
        stopping = asyncio.create_task(self._link.app.stop())
        await asyncio.wait([stopping], timeout=0 if has_failed else FINISH_SECONDS)
        if self._task:
            self._task.cancel()
        self._link.abandon()
        await asyncio.wait([stopping], timeout=LEAVE_SECONDS)
        if not stopping.done() or stopping.exception():
            if not has_failed:
                log.warning("stopped without a last commit; the next worker will skip the readings already applied")
            stopping.cancel()
        await self._link.close()

    async def _run_app(self) -> None:
        app = self._link.app
        starting = asyncio.create_task(self._noting_failure(self._start_link()))
        try:
            await app.wait_until_stopped()
        finally:
            starting.cancel()
        raise LoadstreamError(f"the Kafka consumer stopped ({app.crash_reason!r}); check Kafka")

    async def _start_link(self) -> None:
        await self._link.start()
        self._ready.set()

    async def _watch_silence(self) -> None:
        await self._ready.wait()
        await self.silence.run()

    async def _watch_store(self) -> None:
        """A batch notices by itself that the store has been set back. This does when no readings come."""
        await self._ready.wait()
        while True:
            await self._look_at_store(self._link.tenure())
            await asyncio.sleep(LOOK_SECONDS)

    async def _look_at_store(self, tenure: Tenure) -> None:
        link, agent = self._link, self._agent
        stops = await link.committed(tenure.partitions)
        if await agent.recovery.is_short_of(stops):
            async with agent.busy:
                await agent.recovery.catch_up(stops, agent.apply, lambda: link.tenure() == tenure)

    async def _watch_progress(self) -> None:
        """A consumer can stop without an error. Starting afresh cures that, whatever the cause."""
        most, began = self._agent.settings.service.stall_seconds, time.monotonic()
        while True:
            await asyncio.sleep(min(most / 10, LOOK_SECONDS))
            if self._ready.is_set() and (self._health.trouble or self._health.stalled_seconds() > most / 10):
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(most / 2):
                        if not self._agent.busy.locked() and await self._link.is_level():
                            self._health.note_done()
            if min(self._health.stalled_seconds(), time.monotonic() - began) > most:
                raise LoadstreamError(f"there has been no progress for {most:g} seconds; check Kafka and Redis")

    async def _run_agent(self, stream: faust.StreamT[Any]) -> None:
        # Left to itself, Faust acknowledges a message as soon as the next is asked for, or the agent raises.
        stream.enable_acks = False
        # In a task of its own, since Faust takes an agent that ends before it is stopped for a crash.
        self._task = asyncio.create_task(self._noting_failure(self._agent.run(stream)))
        self._task.add_done_callback(lambda _: self._link.abandon())
        try:
            await asyncio.Future()
        finally:
            self._task.cancel()

    async def _noting_failure(self, job: Coroutine[Any, Any, None]) -> None:
        try:
            await job
        except Exception as error:
            if not self._failure.done():
                self._failure.set_result(error)
