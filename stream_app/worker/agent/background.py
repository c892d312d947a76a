"""Work through the long jobs, in slices between the agent's batches.

A job goes through steps 3 to 6 of a batch like any meter, but on a thread of its own. At the end of each slice of its
output it stands still and gives up the agent's lock, so only one thread ever steps, and a batch waits for a slice at
most from each lane.
"""

import asyncio
import contextlib
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial

import msgspec

from stream_app.worker.agent.batch import Agent, Rounds
from stream_app.worker.agent.long_jobs import ROUND_METERS, LongJobs
from stream_app.worker.agent.routing import Pace

# A meter that has waited this long for its turn gets provisional forecasts, unless it has more readings than these.
PATIENCE_SECONDS, PROVISIONAL_READINGS = 30.0, 500
CHECK_SECONDS = 1.0
# After a full batch, a lane waits this long for another. It waits for a run of them no longer than the second.
LULL_SECONDS, LONGEST_WAIT_SECONDS = 0.03, 2.0


class _LetGoError(Exception):
    """The group has rebalanced, and the jobs are left to whoever has their partitions next."""


class Background:
    """Two lanes: one takes the jobs in order, and the other the smallest, so that none waits for a far longer one."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    async def run_lane(self, *, smallest_first: bool) -> None:
        """Run for ever."""
        agent, thread = self._agent, ThreadPoolExecutor(1, "long-job")
        try:
            while True:
                await agent.has_long_jobs.wait()
                with contextlib.suppress(_LetGoError):
                    await self._take_round(thread, smallest_first)
        finally:
            thread.shutdown(wait=False)

    async def _take_round(self, thread: Executor, smallest_first: bool) -> None:
        agent, turn = self._agent, Turn(self._agent)
        async with turn:
            agent.let_go_if_revoked()
            jobs = agent.long_jobs
            if not (batches := jobs.take_round(smallest_first=smallest_first)):
                agent.has_long_jobs.clear()
                return
            for batch in batches:
                batch.pace = Pace.UNHURRIED
            rounds, left = Rounds(await agent.fence({}), thread, partial(self._pause, turn, jobs)), batches
            while left:
                left = await agent.process_round(rounds, left)
            jobs.finish(batches)
            agent.has_long_jobs.set()
            await agent.commit_applied()

    async def _pause(self, turn: "Turn", jobs: LongJobs) -> None:
        await turn.give_way()
        self._agent.let_go_if_revoked()
        if self._agent.long_jobs is not jobs:
            raise _LetGoError

    async def preview(self) -> None:
        """Run for ever. When a whole fleet relearns, that takes hours, and its meters must not go without forecasts."""
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            while self._agent.long_jobs and await self._preview_round():
                pass

    async def _preview_round(self) -> bool:
        agent = self._agent
        async with agent.busy:
            agent.let_go_if_revoked()
            overdue = time.monotonic() - PATIENCE_SECONDS
            jobs = [
                job
                for job in agent.long_jobs.waiting.values()
                if job.since < overdue
                and job.previewed < len(job.batch.inputs)
                and job.batch.reading_count <= PROVISIONAL_READINGS
                and not agent.long_jobs.is_in_hand(job.batch.meter)
            ][:ROUND_METERS]
            for job in jobs:
                job.previewed = len(job.batch.inputs)
            if jobs:
                batches = [msgspec.structs.replace(job.batch, pace=Pace.PROVISIONAL) for job in jobs]
                await agent.process_round(Rounds(await agent.fence({}), agent.thread), batches)
            return bool(jobs)


class Turn:
    """Holds the agent's lock, but lets those who wait for it go first when asked to."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self._lock, self._is_held = agent, agent.busy, False

    async def __aenter__(self) -> None:
        # A live reading may be behind a dozen full batches, and would wait for a slice before each of them.
        for _ in range(round(LONGEST_WAIT_SECONDS / LULL_SECONDS)):
            if time.monotonic() > self._agent.backlog_at + LULL_SECONDS:
                break
            await asyncio.sleep(LULL_SECONDS)
        self._is_held = await self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        if self._is_held:
            self._is_held = False
            self._lock.release()

    async def give_way(self) -> None:
        await self.__aexit__()
        await self.__aenter__()
