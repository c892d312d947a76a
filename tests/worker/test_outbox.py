"""Jobs on the stepping thread: their output is bounded and in order, and they can be stopped."""

import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from stream_app.worker.agent import outbox
from stream_app.worker.agent.outbox import SLICE_BYTES, run_with_outbox
from stream_app.worker.records import OutputRecord


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def half_a_slice(number):
    return OutputRecord("alert", b"%d" % number, bytes(SLICE_BYTES // 2))


def test_a_job_waits_for_each_slice_to_be_taken_and_all_arrive_in_order(thread):
    made, taken = [], []

    def job(box):
        for number in range(7):
            made.append(half_a_slice(number))
            box.add(made[-1])
        return "result"

    async def publish(records):
        await asyncio.sleep(0.02)
        taken.extend(records)
        assert taken == made

    assert asyncio.run(run_with_outbox(thread, job, publish)) == "result"
    assert len(taken) == 7


def test_a_job_that_catches_every_error_still_ends_when_publishing_fails(thread):
    def job(box):
        for number in itertools.count():
            try:
                box.add(half_a_slice(number))
            except Exception:
                continue

    async def publish(records):
        raise ConnectionError

    with pytest.raises(ConnectionError):
        asyncio.run(run_with_outbox(thread, job, publish))
    assert thread.submit(lambda: "free").result(timeout=10) == "free"


def test_a_job_without_output_shows_progress_and_can_be_cancelled(thread, monkeypatch):
    monkeypatch.setattr(outbox, "SLICE_SECONDS", 0.001)

    def job(box):
        while True:
            box.report_progress()

    async def scenario():
        slices = asyncio.Queue()
        running = asyncio.create_task(run_with_outbox(thread, job, slices.put))
        assert [await slices.get() for _ in range(3)] == [[], [], []]
        running.cancel()
        assert await asyncio.wrap_future(thread.submit(lambda: "free")) == "free"

    asyncio.run(scenario())


def test_the_error_of_a_job_is_raised_and_its_last_slice_is_not_published(thread):
    published = asyncio.Queue()

    def job(box):
        box.add(half_a_slice(0))
        raise KeyError

    with pytest.raises(KeyError):
        asyncio.run(run_with_outbox(thread, job, published.put))
    assert published.empty()
