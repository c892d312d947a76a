import confluent_kafka
from hypothesis import given
from hypothesis import strategies as st

from stream_app.worker.records import key_partition


@given(st.text(min_size=1), st.integers(1, 10_000))
def test_the_key_partition_is_the_one_that_librdkafka_picks_for_java_compatibility(meter, partitions):
    assert key_partition(meter, partitions) == confluent_kafka.murmur2(meter.encode(), partitions)
