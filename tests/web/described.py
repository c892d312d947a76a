"""A client that holds every answer of a running service against the service's own description."""

import contextlib
import http.client
import json
from urllib.parse import quote, urlencode, urlsplit

from jsonschema import Draft202012Validator
from prometheus_client.parser import text_string_to_metric_families

from tests.running import PATIENCE_SECONDS


def validate(value, schema, document):
    """Fields that the description leaves out are errors here, though users' validators let them by."""
    closed = {name: each | {"additionalProperties": False} for name, each in document["components"]["schemas"].items()}
    Draft202012Validator(schema | {"components": {"schemas": closed}}).validate(value)


class Described:
    def __init__(self, service):
        self.service, self.document = service, service.request("/openapi.json")[1]

    def call(self, route, body=None, status=200, query=(), **names):
        """Return the answer, decoded if it is JSON. Its headers are left in `headers`."""
        method, path = route.split()
        operation = self.document["paths"][path][method.lower()]
        assert set(dict(query)) | set(names) <= {each["name"] for each in operation["parameters"]}
        target = path.format(**{name: quote(value, safe="") for name, value in names.items()})
        with self._open(method, f"{target}?{urlencode(query)}", body and json.dumps(body)) as response:
            text, self.headers = response.read().decode(), response.headers
        assert response.status == status, text
        content = operation["responses"].get(str(status), operation["responses"]["default"])["content"]
        media = self.headers.get_content_type()
        answer = json.loads(text) if media == "application/json" else text
        validate(answer, (content.get(media) or content["*/*"])["schema"], self.document)
        return answer

    def fleet(self, **query):
        return self.call("GET /meters", query=query)

    def metrics(self):
        """Each sample's value, by its name and its labels' values."""
        samples = (it for family in text_string_to_metric_families(self.call("GET /metrics")) for it in family.samples)
        return {(it.name.removeprefix("loadstream_"), *it.labels.values()): it.value for it in samples}

    @contextlib.contextmanager
    def events(self, after=None, **query):
        """Give an iterator of (id, kind, message). A frame that only has an id has neither kind nor message."""
        headers = {"Last-Event-ID": after} if after else {}
        with self._open("GET", f"/events?{urlencode(query, doseq=True)}", None, headers) as response:
            assert response.headers.get_content_type() == "text/event-stream"
            yield self._frames(response)

    def _frames(self, lines):
        schemas, frame = self.document["paths"]["/events"]["get"]["x-events"], {}
        for line in lines:
            name, _, value = line.decode().rstrip("\n").partition(": ")
            frame[name] = value
            if line == b"\n" and "id" in frame:
                if message := json.loads(frame.get("data", "null")):
                    validate(message, schemas[frame["event"]], self.document)
                yield frame["id"], frame.get("event"), message
                frame = {}

    @contextlib.contextmanager
    def _open(self, method, target, body, headers=()):
        address = urlsplit(self.service.url).netloc
        with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE_SECONDS)) as connection:
            connection.request(method, target, body, dict(headers))
            with connection.getresponse() as response:
                yield response


def take(frames, count):
    """The next events, passing over the frames that only have an id."""
    events = (frame for frame in frames if frame[1])
    return [next(events) for _ in range(count)]
