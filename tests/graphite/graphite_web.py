"""Puts points in Whisper files, and asks Debian's graphite-web about them.

Reads {"series": {path: [[time, value], ...]}, "requests": [url, ...]} from the file given, and
prints each reply's JSON, or the error that it raised. It keeps its own files beside that one.
"""

import json
import os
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


def main() -> None:
    """Graphite's modules can be imported only once Django is set up."""
    django.setup()
    from django.core.management import call_command
    from django.test import Client
    from graphite.storage import STORE
    from graphite.tags.utils import TaggedSeries

    call_command("migrate", verbosity=0)
    for path, points in job["series"].items():
        file = home / "whisper" / (TaggedSeries.encode(path, "/") + ".wsp")
        file.parent.mkdir(parents=True, exist_ok=True)
        whisper.create(str(file), [(10, 3 * 8640)], sparse=True)
        whisper.update_many(str(file), points)
        STORE.tagdb.tag_series(path)

    def ask(url: str) -> object:
        reply = Client(raise_request_exception=False).get(url)
        if reply.status_code == 200:
            return json.loads(reply.content)
        return (
            repr(reply.exc_info[1]) if reply.exc_info else reply.content.decode()[-150:]
        )

    json.dump([ask(url) for url in job["requests"]], sys.stdout)


main()
