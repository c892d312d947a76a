"""Which followers a service has."""

from functools import partial

from stream_app.config.settings import Settings
from stream_app.worker.agent.journals import journals_of
from stream_app.worker.agent.session import Job
from stream_app.worker.followers import archive, groups, webhook
from stream_app.worker.followers.following import Follower, follow
from stream_app.worker.records import Followed


def followed_by(settings: Settings) -> tuple[Followed, ...]:
    return (*journals_of(settings), "alert") if settings.service.alert_webhook else journals_of(settings)


def followers_of(settings: Settings) -> list[Job]:
    """To be run in each session."""
    known: dict[Followed, tuple[str, Follower]] = {
        "archive": (archive.NAME, archive.write_archive),
        "groups": (groups.NAME, groups.keep_groups),
        "alert": (webhook.NAME, webhook.Webhook(settings.service).follow),
    }
    return [partial(follow, journal, *known[journal]) for journal in followed_by(settings)]
