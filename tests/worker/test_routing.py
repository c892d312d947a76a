import json

from stream_app.messages.readings import decode_readings
from stream_app.worker.records import PIECE_BYTES, Origin, Record
from stream_app.worker.routing import route
from stream_app.worker.topics import home_partition
from tests.worker.series import reading, series

AWAY = 1 - home_partition("m", 2)


def routed(readings, forwarded=False):
    record = Record("readings", Origin("id", AWAY, 7), forwarded, 123.0, None, json.dumps(readings).encode(), None)
    turns = {}
    return list(route([record], 2, turns)), turns


def test_a_large_forward_is_split_into_pieces_whose_origins_rise():
    readings = series("m", range(3000), quality="x" * 500)
    forwards, turns = routed(readings)
    assert not turns
    assert len(forwards) > 1
    assert max(len(each.value) for each in forwards) <= PIECE_BYTES
    assert [each.origin for each in forwards] == [Origin("id", AWAY, 7, piece) for piece in range(len(forwards))]
    assert [load.load for each in forwards for load in decode_readings(each.value)[0]] == [r["load"] for r in readings]


def test_a_reading_too_large_to_forward_is_rejected_alone():
    outgoing, _ = routed([reading("m", 0, quality="x" * PIECE_BYTES), reading("m", 1)])
    assert [each.kind for each in outgoing] == ["rejected", "readings"]
    assert len(outgoing[0].value) < PIECE_BYTES


def test_a_forward_is_never_forwarded_again():
    outgoing, turns = routed([reading("m", 0)], forwarded=True)
    assert not outgoing
    assert list(turns) == ["m"]
