"""What the brokers say of themselves. Each is asked through a new client, which has no old news to go by."""

from confluent_kafka.admin import AdminClient


def views(addresses):
    """The cluster's brokers, topics and leaders as each of these brokers sees them."""
    for address in addresses:
        yield _client(address).list_topics(timeout=2)


def leaders(view, topic):
    return [partition.leader for _, partition in sorted(view.topics[topic].partitions.items())]


def coordinator(address, group):
    # A client that is collected never answers.
    client = _client(address)
    return client.describe_consumer_groups([group], request_timeout=2)[group].result().coordinator.id


def is_led_without(view, lost):
    """Whether the broker is out of the cluster, and every partition has another leader."""
    return lost not in view.brokers and all(each.leader in view.brokers for each in _partitions(view))


def is_replicated(view, count):
    """Whether every partition, Kafka's own too, has so many replicas in sync."""
    return all(len(partition.isrs) == count for partition in _partitions(view))


def _partitions(view):
    return [partition for topic in view.topics.values() for partition in topic.partitions.values()]


def _client(address):
    return AdminClient({"bootstrap.servers": address, "log_level": 0})
