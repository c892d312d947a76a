"""A worker that freezes between making a stale forecast and sending it."""

import contextlib
import json
import signal
import sys

import pytest
from xxhash import xxh3_64_intdigest

from stream_app.worker.kafka.late_copies import Copies
from stream_app.worker.records import key_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.worker.series import GRACE, NAIVE, overdue

# `loadstream`, but it stops just before it sends a stale forecast. With DIE, it is killed just after.
FREEZING = """
import os, signal, sys
from stream_app.cli.main import main
from stream_app.worker.kafka.transport import KafkaTransport

send = KafkaTransport.send

async def freezing(transport, messages):
    is_stale = any(b'"status":"stale"' in message.value for message in messages)
    if is_stale:
        KafkaTransport.send = send
        print("frozen", file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGSTOP)
    await send(transport, messages)
    if is_stale:
        transport._output._producer.flush()
        if os.environ.get("DIE"):
            os.kill(os.getpid(), signal.SIGKILL)

KafkaTransport.send = freezing
main()
"""


@pytest.mark.parametrize("dies", ["", "on waking"])
def test_the_real_forecasts_stand_after_a_frozen_worker_has_published_stale_ones(cluster, monkeypatch, dies):
    monkeypatch.setenv("LOADSTREAM_GRACE", GRACE)
    monkeypatch.setenv("DIE", dies)
    flags, own = (*NAIVE, "--resend-seconds", 0, "--session-seconds", 2), key_partition("m", PARTITIONS)

    def statuses(product):
        return [(message["issued_at"], message["status"]) for message in cluster.messages(f"forecasts.{product}")]

    with cluster.worker(*flags, command=(sys.executable, "-c", FREEZING)) as frozen:
        cluster.send(own, overdue("m", 2))
        eventually(lambda: "frozen" in frozen.stderr, "the freeze")
        try:
            cluster.send(own, [overdue("m", 1), overdue("m", 0)])
            successor = cluster.worker(*flags).__enter__()
            cluster.settle()
            real = {product: dict(statuses(product)) for product in ("next-hour", "next-day")}
        finally:
            frozen.process.send_signal(signal.SIGCONT)
        with contextlib.closing(successor):
            for product, expected in real.items():
                assert [status == "stale" for status in expected.values()] == [False] * 3
                eventually(lambda it=product: "stale" in dict(map(reversed, statuses(it))), "the late copies")
                eventually(lambda it=product: dict(statuses(it)) == real[it], "the real forecasts")
                assert statuses(product)[-1][0] == max(expected)


def message(text):
    """A capital is a real forecast, and a small letter a stale one, for the hour of that letter."""
    return json.dumps({"issued_at": text.lower(), "is_real": text.isupper()}).encode()


@pytest.mark.parametrize(
    ("published", "corrections"),
    [
        ("ab", ""),
        ("abAB", ""),
        ("abA", ""),
        ("ABab", "AB"),
        ("ABCa", "AC"),
        ("abAab", "Ab"),
        ("Ca", "C"),
        ("ABabAB", ""),
    ],
)
def test_only_what_a_late_copy_has_covered_is_published_again_and_the_newest_comes_last(published, corrections):
    copies = Copies({xxh3_64_intdigest(message(stale)) for stale in "ab"})
    for letter in published:
        copies.add(message(letter))
    assert copies.corrections() == list(map(message, corrections))
    for correction in copies.corrections():
        copies.add(correction)
    assert copies.corrections() == []
