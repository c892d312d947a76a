from aiokafka.partitioner import DefaultPartitioner
from hypothesis import given
from hypothesis import strategies as st

from stream_app.worker.records import key_partition


@given(st.text(min_size=1), st.integers(1, 10_000))
def test_the_key_partition_is_the_one_that_a_port_of_the_java_client_picks(meter, partitions):
    numbers = range(partitions)
    assert key_partition(meter, partitions) == DefaultPartitioner()(meter.encode(), numbers, numbers)
