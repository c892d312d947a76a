"""Post the alerts to a URL, in order and at least once."""

import asyncio
import logging
import time
from http import HTTPStatus

import aiohttp
import msgspec

from stream_app.config.service import ServiceSettings
from stream_app.messages.outgoing import Alert
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Assignment, JournalReader
from stream_app.worker.followers.following import is_failing, note_failure, note_success, resume

log = logging.getLogger(__name__)

NAME = "webhook"
ANSWER_SECONDS = 10
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.5, 30.0
# These say that the fault is in the one alert. After a few tries it is passed over, so that it holds up no others.
_REFUSALS = HTTPStatus.BAD_REQUEST, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY
MOST_REFUSALS = 3


class Webhook:
    """Its URL may hold a secret, so the log never has it."""

    def __init__(self, service: ServiceSettings) -> None:
        self._url, self._kinds = str(service.alert_webhook), service.posted_kinds
        # When it is first turned on, the alerts of the past are left alone.
        self._started_at = time.time()

    async def follow(self, _agent: Agent, _assignment: Assignment, reader: JournalReader) -> None:
        await resume(NAME, reader, await reader.released(since=self._started_at))
        await reader.release(reader.positions)
        note_success(NAME)
        timeout = aiohttp.ClientTimeout(total=ANSWER_SECONDS)
        async with aiohttp.ClientSession(timeout=timeout, trust_env=True) as session:
            while True:
                records = await reader.read()
                for record in records:
                    if self._is_wanted(record.value):
                        await self._deliver(session, record.value)
                        await reader.release({record.partition: record.offset + 1})
                if records:
                    await reader.release(reader.positions)

    def _is_wanted(self, message: bytes) -> bool:
        try:
            kind = msgspec.json.decode(message, type=Alert).kind
        except (msgspec.DecodeError, UnicodeDecodeError):
            return False
        return not self._kinds or kind in self._kinds

    async def _deliver(self, session: aiohttp.ClientSession, message: bytes) -> None:
        pause, refusals = FIRST_PAUSE_SECONDS, 0
        while True:
            try:
                headers = {"Content-Type": "application/json"}
                async with session.post(self._url, data=message, headers=headers, allow_redirects=False) as response:
                    status, failure = response.status, f"it answers {response.status}"
            except (aiohttp.ClientError, TimeoutError) as error:
                status, failure = 0, f"it does not answer ({type(error).__name__})"
            if HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
                note_success(NAME)
                return
            if (refusals := refusals + (status in _REFUSALS)) == MOST_REFUSALS:
                log.error("%s: %s to an alert, which is passed over: %r", NAME, failure, message.decode())
                return
            if not is_failing(NAME):
                log.warning("%s: %s; check --alert-webhook. The alerts are kept, and tried again", NAME, failure)
                note_failure(NAME)
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
