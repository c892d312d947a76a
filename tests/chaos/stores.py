"""The rig's Redis: one server, or a primary and a replica under Sentinel."""

import contextlib

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from deploy.local.sentinel import Sentinel
from deploy.local.server import HOST
from deploy.local.valkey import Valkey

# A server keeps only the snapshots that it is asked for.
ARGUMENTS = ["--appendonly", "no"]
# Longer than any outage, so that a primary is replaced only when a fault asks for that.
PATIENT_MILLISECONDS = 600_000
QUICK_MILLISECONDS = 300
# By default Sentinel takes ten seconds to demote a former primary, and rests for thirty if it was short of CPU.
SENTINEL_PERIODS = {"info-period": 300, "publish-period": 100, "tilt-period": 500}


class LoneRedis:
    """`primary` is the server, `store` a client of it, and `url` what workers are given."""

    def __init__(self, directory, wait):
        self._wait = wait
        self.primary = Valkey(directory / "redis-1", arguments=ARGUMENTS)
        self.store, self.url = client_of(self.primary), self.primary.url

    def start(self):
        self.primary.start()

    def kill(self):
        self.primary.kill()

    def await_replica(self):
        """There is none."""


class ReplicatedRedis(LoneRedis):
    """The two servers swap roles at each failover. Either starts as a primary, until it is told to follow the other."""

    def __init__(self, directory, wait):
        super().__init__(directory, wait)
        self.replica = Valkey(directory / "redis-2", arguments=ARGUMENTS)
        self.replica_store = client_of(self.replica)
        self._sentinel = Sentinel(directory / "sentinel", self.primary)
        self._watch, self._service, self.url = client_of(self._sentinel), self._sentinel.service, self._sentinel.url

    def start(self):
        self.primary.start()
        self.replica.start()
        self.follow()
        self._sentinel.start()
        self._set_patience(PATIENT_MILLISECONDS)
        for name, milliseconds in SENTINEL_PERIODS.items():
            self._watch.execute_command("SENTINEL", "DEBUG", name, milliseconds)

    def kill(self):
        for server in (self._sentinel, self.primary, self.replica):
            server.kill()

    def await_replica(self):
        """Wait until the replica has all that the primary had at the call, and Sentinel knows that it follows."""
        written = self.store.info("replication")["master_repl_offset"]

        def is_in_step():
            own, seen = self.replica_store.info("replication"), self._watch.sentinel_slaves(self._service)
            is_linked = own.get("master_link_status") == "up" and own["slave_repl_offset"] >= written
            return is_linked and [each.get("master-link-status") for each in seen] == ["ok"]

        self._wait(is_in_step, "the replica to be in step")

    def cut_off_replica(self):
        """It gets nothing more from this primary, which refuses its password."""
        self.replica_store.config_set("masterauth", "wrong")
        assert self.replica_store.client_kill_filter(_type="master") == 1

    def kill_primary(self):
        """Return once Sentinel has noticed by itself, and promoted the replica."""
        self.primary.kill()
        # Sentinel passes over a replica that has been cut off for ten times its patience.
        cut_off_seconds = self.replica_store.info("replication").get("master_link_down_since_seconds", 0)
        self._set_patience(QUICK_MILLISECONDS + 150 * cut_off_seconds)
        self._await_promotion(lambda: None)
        self._set_patience(PATIENT_MILLISECONDS)

    def promote_replica(self):
        """The former primary goes on taking writes, until it is told to follow."""

        def ask():
            # It refuses while a failover is under way, and while its news of the replica is old.
            with contextlib.suppress(redis.ResponseError):
                self._watch.execute_command("SENTINEL", "FAILOVER", self._service)

        self._await_promotion(ask)

    def follow(self):
        """Unlike Sentinel's own order, this leaves the clients connected to what is now a replica."""
        self.replica_store.replicaof(HOST, self.primary.port)

    def await_demotion(self):
        self._wait(lambda: self.replica_store.info("replication")["role"] == "slave", "the former primary to follow")

    def _await_promotion(self, ask):
        def is_promoted():
            if self.replica_store.info("replication")["role"] != "master":
                return ask()
            return self._watch.sentinel_master(self._service)["port"] == self.replica.port

        self._wait(is_promoted, "Sentinel to promote the replica")
        self.replica_store.config_set("masterauth", "")
        self.primary, self.replica = self.replica, self.primary
        self.store, self.replica_store = self.replica_store, self.store

    def _set_patience(self, milliseconds):
        self._watch.sentinel_set(self._service, "down-after-milliseconds", milliseconds)


def client_of(server):
    """Sentinel closes a server's connections when it changes the server's role, so the client tries again."""
    return redis.Redis(HOST, server.port, retry=Retry(NoBackoff(), 1))
