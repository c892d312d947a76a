"""A session: a worker's membership of its consumer group, from joining until a stop or a failure."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

import faust

from stream_app.errors import LoadstreamError
from stream_app.worker.agent.background import Background
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Assignment
from stream_app.worker.agent.silence import SilenceWatch

log = logging.getLogger(__name__)

FINISH_SECONDS = 15
LEAVE_SECONDS = 5
CHECK_SECONDS = 1.0

# Runs beside the agent for as long as the session lasts.
Job = Callable[[Agent], Coroutine[Any, Any, None]]


class Session:
    """Runs a Faust app, the agent and the background checks, until the first of them fails.

    Any error ends the session, and the worker starts another. That is as safe as a crash, so no error needs a path of
    its own.
    """

    def __init__(self, agent: Agent, ready: asyncio.Event, further_jobs: Sequence[Job] = ()) -> None:
        self._agent, self._transport, self._health = agent, agent.transport, agent.health
        self._ready, self._further_jobs = ready, further_jobs
        self.silence = SilenceWatch(agent)
        self._failure: asyncio.Future[Exception] = asyncio.Future()
        self._task: asyncio.Task[None] | None = None
        self._transport.app.agent(self._transport.channel, name="forecaster", concurrency=1)(self._run_agent)

    async def run(self) -> Exception:
        """Work until cancelled, or return what went wrong. Either way, the group has been left by then."""
        background = Background(self._agent)
        jobs = (
            background.run_lane(smallest_first=False),
            background.run_lane(smallest_first=True),
            background.preview(),
            self._run_app(),
            self._transport.watch(),
            self._watch_progress(),
            self._watch_store(),
            self._watch_silence(),
            *(job(self._agent) for job in self._further_jobs),
        )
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
        # The transport may be closed while it is asked.
        with contextlib.suppress(RuntimeError):
            return await self._transport.lag() if self._ready.is_set() else None
        return None

    async def _stop(self) -> None:
        """Finish the batch in hand, commit, and leave the group. A batch that takes too long is left for later."""
        has_failed = self._failure.done()
        stopping = asyncio.create_task(self._transport.app.stop())
        dropping = asyncio.create_task(self._drop_long_jobs())
        await asyncio.wait([stopping], timeout=0 if has_failed else FINISH_SECONDS)
        dropping.cancel()
        if self._task:
            self._task.cancel()
        self._transport.abandon()
        await asyncio.wait([stopping], timeout=LEAVE_SECONDS)
        if not stopping.done() or stopping.exception():
            if not has_failed:
                log.warning("stopped without a last commit; the next worker will skip the readings already applied")
            stopping.cancel()
        await self._transport.close()

    async def _drop_long_jobs(self) -> None:
        """Their lanes have been cancelled, so the stop would wait in vain for their records to be acknowledged."""
        async with self._agent.busy:
            self._agent.let_go_if_revoked()

    async def _run_app(self) -> None:
        app = self._transport.app
        starting = asyncio.create_task(self._noting_failure(self._start_transport()))
        try:
            # If this wait were cancelled, Faust would leave two tasks of its own behind. It ends with the app.
            await asyncio.shield(app.wait_until_stopped())
        finally:
            starting.cancel()
        raise LoadstreamError(f"the Kafka consumer stopped ({app.crash_reason!r}); check Kafka")

    async def _start_transport(self) -> None:
        await self._transport.start()
        self._ready.set()

    async def _watch_silence(self) -> None:
        await self._ready.wait()
        await self.silence.run()

    async def _watch_store(self) -> None:
        """A batch notices by itself that Kafka or the store has lost something. This does when no readings come."""
        await self._ready.wait()
        while True:
            await self._check_store(self._transport.assignment())
            await asyncio.sleep(CHECK_SECONDS)

    async def _check_store(self, assignment: Assignment) -> None:
        transport, agent = self._transport, self._agent
        if agent.recovery.doubts_log:
            async with agent.busy:
                await agent.recovery.check_log([])
        ends = await transport.committed(assignment.partitions)
        if await agent.recovery.is_behind(ends):
            async with agent.busy:
                await agent.recovery.rebuild(ends, agent.apply, lambda: transport.assignment() == assignment)

    async def _watch_progress(self) -> None:
        """A consumer can stop without an error. Starting afresh cures that, whatever the cause."""
        stall_seconds = self._agent.settings.service.stall_seconds
        began = time.monotonic()
        while True:
            await asyncio.sleep(min(stall_seconds / 10, CHECK_SECONDS))
            is_in_doubt = self._health.last_error or self._health.stalled_seconds() > stall_seconds / 10
            if self._ready.is_set() and is_in_doubt:
                # Having nothing to do counts as progress.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(stall_seconds / 2):
                        if not self._agent.busy.locked() and await self._transport.is_caught_up():
                            self._health.note_done()
            if min(self._health.stalled_seconds(), time.monotonic() - began) > stall_seconds:
                cure = "check Kafka and Redis"
                raise LoadstreamError(f"there has been no progress for {stall_seconds:g} seconds; {cure}")

    async def _run_agent(self, stream: faust.StreamT[Any]) -> None:
        # Left to itself, Faust acknowledges a message as soon as the next is asked for, or the agent raises.
        stream.enable_acks = False
        # In a task of its own, since Faust takes an agent that ends before it is stopped for a crash.
        self._task = asyncio.create_task(self._noting_failure(self._agent.run(stream)))
        self._task.add_done_callback(lambda _: self._transport.abandon())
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
