"""Measures bytes stored and query times beside two databases. Run it through scripts/race-queries.

Every series has a point each 10 s up to the present. VictoriaMetrics holds the counters and gauges,
and ClickHouse every timing. sketchd is asked while new points keep coming, with no restart, so its
newest windows are not packed yet. A time is the median of seven. Sizes are taken after a clean stop.
"""

import argparse
import contextlib
import itertools
import json
import socket
import statistics
import subprocess
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import chdb.session  # type: ignore[import-not-found, unused-ignore]
import numpy  # type: ignore[import-not-found, unused-ignore]

INTERVAL = 10
TIMINGS_PER_WINDOW = 20
HOSTS_PER_ROUTE = 50
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Server(NamedTuple):
    url: str
    pid: int

    def request(self, path: str, body: str | None = None, **query: object) -> bytes:
        url = f"{self.url}{path}?{urllib.parse.urlencode(query)}"
        data = None if body is None else body.encode()
        request = urllib.request.Request(url, data, {"Content-Type": "text/plain"})
        with DIRECT.open(request, timeout=300) as reply:
            return bytes(reply.read())

    def settle(self) -> None:
        """Waits, for five minutes at most, until it uses under a twentieth of a core."""
        used = -100
        for _ in range(150):
            fields = Path(f"/proc/{self.pid}/stat").read_text().split(") ")[-1].split()
            used, before = int(fields[11]) + int(fields[12]), used
            if used - before < 10:
                return
            time.sleep(2)


@contextlib.contextmanager
def run_server(command: list[str], address_flag: str, probe: str) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
    command = [*command, f"{address_flag}={address}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            server, deadline = Server(f"http://{address}", process.pid), time.monotonic() + 60
            while not is_up(server, probe):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start")
                time.sleep(0.05)
            yield server
        finally:
            process.terminate()


def is_up(server: Server, probe: str) -> bool:
    try:
        server.request(probe)
    except OSError:
        return False
    return True


def median_ms(work: Callable[[], object]) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return 1000 * (time.perf_counter() - began)

    return statistics.median(once() for _ in range(7))


def points_of(reply: bytes) -> dict[str, object]:
    """The points of each route in the reply to a PromQL range query."""
    return {it["metric"]["route"]: it["values"] for it in json.loads(reply)["data"]["result"]}


def size_of(folder: Path) -> int:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.is_symlink())
    return sum(path.stat().st_size for path in files if "cache" not in path.parts)


def print_row(work: str, ours: float, peer: str, theirs: float) -> None:
    print(f"| {work} | {ours:.4g} | {peer} {theirs:.4g} | {ours / theirs:.2f} |", flush=True)


class Race:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.random = numpy.random.default_rng(options.seed)
        self.labels = [
            {"host": f"web-{index % HOSTS_PER_ROUTE}", "route": f"/api/{index // HOSTS_PER_ROUTE}"}
            for index in range(options.series)
        ]
        self.tags = [f"#host:{it['host']},route:{it['route']}" for it in self.labels]
        self.span: int = options.hours * 3600

    def history(self) -> range:
        now = int(time.time()) // INTERVAL * INTERVAL
        return range(now - self.span, now, INTERVAL)

    @contextlib.contextmanager
    def sketchd(self, name: str, times: range, lines: Callable[[int], str]) -> Iterator[Server]:
        """Loads `lines` for each of `times`, and goes on with the present while it is in use."""
        command = [self.options.sketchd, "serve", "--udp=off", "--admin=off"]
        with run_server([*command, f"--data-dir={self.folder / name}"], "--http", "/healthz") as it:
            for start in times:
                it.request("/api/v1/write", lines(start))
            it.settle()
            done = threading.Event()

            def keep_writing() -> None:
                for start in itertools.count(times.stop, INTERVAL):
                    if done.wait(max(0, start - time.time())):
                        return
                    it.request("/api/v1/write", lines(start))

            writer = threading.Thread(target=keep_writing)
            writer.start()
            try:
                yield it
            finally:
                done.set()
                writer.join()

    def time_query(self, server: Server, query: str, end: int, seconds: int, count: int) -> float:
        """Times a query, after checking that its answer stands for `count` values."""
        bounds = {"q": query, "from": end - seconds, "to": end}
        ask = partial(server.request, "/api/v1/query", None, **bounds)
        points = [point for series in json.loads(ask())["series"] for point in series["points"]]
        if sum(point["count"] for point in points) != count:
            raise RuntimeError(f"{query} gave a wrong count")
        return median_ms(ask)

    def counters_and_gauges(self) -> None:
        times, series = self.history(), len(self.tags)
        rates, level = self.random.lognormal(2, 1, series), numpy.full(series, 1000)
        sent: dict[str, list[Any]] = {"requests": [], "queue": []}

        def lines(start: int) -> str:
            level[:] += self.random.integers(-2, 3, series)
            sent["requests"].append((1 + self.random.poisson(rates)).tolist())
            sent["queue"].append(level.tolist())
            values = zip(self.tags, sent["requests"][-1], sent["queue"][-1], strict=True)
            return "".join(
                f"requests:{count}|c|{tags}|T{start}\nqueue:{depth}|g|{tags}|T{start}\n"
                for tags, count, depth in values
            )

        data = self.folder / "victoria"
        command = [self.options.victoria_metrics, "-search.disableCache", f"-storageDataPath={data}"]
        with self.sketchd("scalars", times, lines) as ours:
            with run_server(command, "-httpListenAddr", "/health") as theirs:
                stamps = [(start + INTERVAL) * 1000 for start in times]
                for (index, labels), name in itertools.product(enumerate(self.labels), sent):
                    values = [row[index] for row in sent[name][: len(times)]]
                    metric = {"__name__": name, **labels}
                    row = {"metric": metric, "timestamps": stamps, "values": values}
                    theirs.request("/api/v1/import", json.dumps(row))
                for order in ["flush", "merge"]:
                    theirs.request(f"/internal/force_{order}")
                theirs.settle()
            their_bytes = size_of(data) / (2 * series * len(times))
            with run_server(command, "-httpListenAddr", "/health") as theirs:
                for seconds, step in [(3600, 10), (self.span, 30), (self.span, 600)]:
                    query = f'sum(group("{step}s", combine(fetch("requests"), by="route")))'
                    count = series * seconds // INTERVAL
                    our_ms = self.time_query(ours, query, times.stop, seconds, count)
                    promql = f"sum(sum_over_time(requests[{step}s])) by (route)"
                    grid = {"start": times.stop - seconds + step, "end": times.stop, "step": step}
                    ask = partial(theirs.request, "/api/v1/query_range", None, query=promql, **grid)
                    work = f"ms for sums by route, {seconds // 3600} h by {step} s"
                    their_ms = median_ms(ask)
                    print_row(work, our_ms, "VictoriaMetrics", their_ms)
                    # VictoriaMetrics holds each window's count as a sample. To sketchd it is a counter.
                    promql = f"sum(increase(requests[{step}s])) by (route)"
                    path = "/prometheus/api/v1/query_range"
                    ask_ours = partial(ours.request, path, None, query=promql, **grid)
                    if points_of(ask_ours()) != points_of(ask()):
                        raise RuntimeError(f"{promql} differs from VictoriaMetrics's answer")
                    print_row(f"{work}, in PromQL", median_ms(ask_ours), "VictoriaMetrics", their_ms)
        our_bytes = size_of(self.folder / "scalars") / (2 * series * len(sent["queue"]))
        print_row("bytes for a counter's or gauge's point", our_bytes, "VictoriaMetrics", their_bytes)

    def timers(self) -> None:
        times, series = self.history(), len(self.tags)
        columns = [("series", "<u4"), ("time", "<u4"), ("value", "<f4")]
        rows = numpy.zeros((series, TIMINGS_PER_WINDOW), columns)
        rows["series"] = numpy.arange(series)[:, None]
        dump, written = self.folder / "timings.bin", []

        def lines(start: int) -> str:
            timings = self.random.lognormal(3, 1, rows.shape).round(3)
            written.append(start)
            if start in times:
                rows["time"], rows["value"] = start, timings
                with dump.open("ab") as file:
                    file.write(rows.tobytes())
            packed = (":".join(map(str, window)) for window in timings.tolist())
            windows = zip(packed, self.tags, strict=True)
            return "".join(f"latency:{values}|ms|{tags}|T{start}\n" for values, tags in windows)

        with self.sketchd("timers", times, lines) as ours:
            theirs = chdb.session.Session(str(self.folder / "clickhouse"))
            theirs.query(
                "CREATE TABLE timings (series UInt32, time UInt32 CODEC(DoubleDelta, LZ4), "
                "value Float32) ENGINE MergeTree ORDER BY (intDiv(time, 3600), series, time)"
            )
            theirs.query(f"INSERT INTO timings FROM INFILE '{dump}' FORMAT RowBinary")
            theirs.query("OPTIMIZE TABLE timings FINAL")
            parts = "SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND table = 'timings'"
            their_bytes = int(str(theirs.query(parts))) / (series * len(times))
            for seconds, step in [(3600, 10), (self.span, 30), (self.span, 600), (self.span, 3600)]:
                query = f'quantile(group("{step}s", combine(fetch("latency"))), 0.99)'
                count = rows.size * seconds // INTERVAL
                our_ms = self.time_query(ours, query, times.stop, seconds, count)
                sql = (
                    f"SELECT intDiv(time, {step}) AS step, quantileTDigest(0.99)(value) "
                    f"FROM timings WHERE time >= {times.stop - seconds} GROUP BY step ORDER BY step"
                )
                work = f"ms for the p99 of all series, {seconds // 3600} h by {step} s"
                print_row(work, our_ms, "ClickHouse", median_ms(partial(theirs.query, sql)))
            theirs.close()
        our_bytes = size_of(self.folder / "timers") / (series * len(written))
        print_row("bytes for a window of 20 timings", our_bytes, "ClickHouse", their_bytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sketchd", required=True)
    parser.add_argument("--victoria-metrics", required=True)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--hours", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    print("| work | sketchd | peer | ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        race = Race(parser.parse_args(), Path(folder))
        race.counters_and_gauges()
        race.timers()


if __name__ == "__main__":
    main()
