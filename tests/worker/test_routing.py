import json

from stream_app.config.settings import Settings
from stream_app.messages.decoding import decode_readings
from stream_app.worker.agent.outbox import Outbox
from stream_app.worker.agent.routing import route
from stream_app.worker.records import PIECE_BYTES, InputRecord, Origin, key_partition
from tests.worker.series import reading, series

AWAY = 1 - key_partition("m", 2)


def routed(readings, forwarded=False):
    record = InputRecord("readings", Origin("id", AWAY, 7), forwarded, 123.0, None, json.dumps(readings).encode(), None)
    sent = []
    outbox = Outbox(sent.extend)
    batches = route([record], 2, Settings(), outbox)
    return sent + outbox.records, [batch.meter for batch in batches]


def test_a_large_forward_is_split_into_pieces_whose_origins_rise():
    readings = series("m", range(3000), quality="x" * 500)
    forwards, meters = routed(readings)
    assert not meters
    assert len(forwards) > 1
    assert max(len(each.value) for each in forwards) <= PIECE_BYTES
    assert [each.origin for each in forwards] == [Origin("id", AWAY, 7, piece) for piece in range(len(forwards))]
    arrived = [reading for each in forwards for reading in decode_readings(each.value, 0)[0]]
    assert [each.load for each in arrived] == [each["load"] for each in readings]


def test_a_forward_keeps_a_local_stamp_a_bad_flag_and_the_time_of_a_metric_without_one():
    local = {"meter": "m", "timestamp": "2026-10-25T02:30:00", "load": 1, "quality": False}
    [forward], _ = routed([local, {"tags": {"meter": "m"}, "fields": {"load": 2}}])
    first, second = decode_readings(forward.value, 999)[0]
    assert (first.timestamp.isoformat(), first.quality) == ("2026-10-25T02:30:00", "False")
    assert second.timestamp.timestamp() == 123


def test_a_reading_too_large_to_forward_is_rejected_alone():
    outgoing, _ = routed([reading("m", 0, quality="x" * PIECE_BYTES), reading("m", 1)])
    assert [each.kind for each in outgoing] == ["rejected", "readings"]
    assert len(outgoing[0].value) < PIECE_BYTES


def test_a_forward_is_never_forwarded_again():
    outgoing, meters = routed([reading("m", 0)], forwarded=True)
    assert not outgoing
    assert meters == ["m"]
