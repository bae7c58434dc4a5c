"""Puts points in Whisper files, and asks Debian's graphite-web and sketchd the same questions.

Reads {"series": {path: [[time, value], ...]}, "events": [[time, tags], ...], "server": address,
"requests": [url, ...]} from the file given, and keeps its own files beside that one. Prints
{"replies": [[ours, theirs], ...], "functions": {name: {"group": ..., "params": ...}}}.
"""

import collections.abc
import http.client
import json
import os
import pickle
import sys
import types
from pathlib import Path

import django
import whisper

job_file = Path(sys.argv[1])
home = job_file.parent
job = json.loads(job_file.read_text())

settings = types.ModuleType("test_settings")
vars(settings).update(
    SECRET_KEY="test",
    TIME_ZONE="UTC",
    STORAGE_DIR=str(home),
    LOG_DIR=str(home),
    WHISPER_DIR=str(home / "whisper"),
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
)
sys.modules["test_settings"] = settings
os.environ.update(
    GRAPHITE_SETTINGS_MODULE="test_settings", DJANGO_SETTINGS_MODULE="graphite.settings"
)
(home / "whisper").mkdir()
# Graphite's reader of MessagePack looks for this where Python no longer has it.
vars(collections)["Hashable"] = collections.abc.Hashable


def decode(status: int, content_type: str, body: bytes) -> object:
    """A reply's type and what it holds, as a client in Python would read it."""
    from graphite.util import msgpack

    if status != 200:
        return {"status": status, "body": body.decode()[-150:]}
    media_type = content_type.split(";")[0]
    readers = {
        "application/json": json.loads,
        "application/pickle": pickle.loads,
        "application/x-msgpack": msgpack.loads,
        "text/javascript": read_jsonp,
    }
    return {media_type: readers.get(media_type, bytes.decode)(body)}


def read_jsonp(body: bytes) -> object:
    """The function that is called, and its argument."""
    callback, _, rest = body.decode().partition("(")
    return {callback: json.loads(rest.removesuffix(")"))}


def main() -> None:
    """Graphite's modules can be imported only once Django is set up."""
    django.setup()
    from django.core.management import call_command
    from django.test import Client
    from graphite.events.models import Event
    from graphite.functions import SeriesFunctions
    from graphite.storage import STORE
    from graphite.tags.utils import TaggedSeries
    from graphite.util import epoch_to_dt

    call_command("migrate", run_syncdb=True, verbosity=0)
    for path, points in job["series"].items():
        file = home / "whisper" / (TaggedSeries.encode(path, "/") + ".wsp")
        file.parent.mkdir(parents=True, exist_ok=True)
        whisper.create(str(file), [(10, 9 * 8640)], sparse=True)
        whisper.update_many(str(file), points)
        STORE.tagdb.tag_series(path)

    for time, tags in job["events"]:
        Event.objects.create(what="event", tags=tags, when=epoch_to_dt(time))
    client = Client(raise_request_exception=False)
    server = http.client.HTTPConnection(job["server"], timeout=60)

    def ask_sketchd(url: str) -> object:
        server.request("GET", url)
        reply = server.getresponse()
        return decode(reply.status, reply.headers["content-type"], reply.read())

    def ask_graphite_web(url: str) -> object:
        reply = client.get(url)
        if reply.exc_info:
            return {"status": 500, "body": repr(reply.exc_info[1])}
        return decode(reply.status_code, reply["content-type"], reply.content)

    theirs = [ask_graphite_web(url) for url in job["requests"]]
    ours = [ask_sketchd(url) for url in job["requests"]]
    # Its own /functions fails on Python 3.11, so this reads what that would describe.
    functions = {
        name: {"group": it.group, "params": [param.toJSON() for param in it.params]}
        for name, it in SeriesFunctions().items()
    }
    answer = {"replies": list(zip(ours, theirs, strict=True)), "functions": functions}
    print(json.dumps(answer).replace(": Infinity", ": null"))


main()
