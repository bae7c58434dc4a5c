"""Measures what statsd servers spend on the same load. Run it through scripts/race.

Each server gets one core and the sender another. A server flushes every 10 s, and its CPU time
covers all its threads and its last flush.
"""

import argparse
import contextlib
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

PORT, GRAPHITE_PORT, EXPORTER_PORT = 8125, 2003, 9102
FLUSH_SECONDS = 10
STATSD = Path(__file__).resolve().parents[1] / "tests/node_modules/statsd/stats.js"


class Load(NamedTuple):
    series: int
    lines: int
    datagrams_per_second: int
    options: str = ""


LOADS = {
    "mixed": Load(200_000, 10, 100_000, "--mixed"),
    "single": Load(1_000, 1, 100_000),
    "packed": Load(10_000, 40, 25_000),
    "heavy": Load(10_000, 40, 125_000),
    "wide": Load(1_000_000, 40, 12_500),
}


class Result(NamedTuple):
    offered: float
    lost_percent: float
    ns_per_line: float
    peak_mib: float


class Tools(NamedTuple):
    sketchd: str
    rivals: Path


def floor(tools: Tools, _: Path) -> list[str]:
    return [tools.sketchd, "load", "drain", "--seconds", "3600"]


def sketchd(tools: Tools, _: Path) -> list[str]:
    return [tools.sketchd, "serve"]


def summaries(tools: Tools, home: Path) -> list[str]:
    return [*sketchd(tools, home), "--exporter", f"127.0.0.1:{EXPORTER_PORT}"]


def histograms(tools: Tools, home: Path) -> list[str]:
    (home / "mapping.yaml").write_text("defaults: {observer_type: histogram}")
    return [*summaries(tools, home), "--mapping", "mapping.yaml"]


def statsd(_: Tools, home: Path) -> list[str]:
    settings = {
        "address": "127.0.0.1",
        "mgmt_address": "127.0.0.1",
        "graphiteHost": "127.0.0.1",
        "percentThreshold": [90, 99],
    }
    (home / "config.js").write_text(json.dumps(settings))
    return ["node", str(STATSD), "config.js"]


def collectd(tools: Tools, home: Path) -> list[str]:
    (home / "collectd.conf").write_text(f"""
        Hostname "race"
        FQDNLookup false
        BaseDir "{home}"
        PluginDir "{tools.rivals}/usr/lib/collectd"
        TypesDB "{tools.rivals}/usr/share/collectd/types.db"
        Interval {FLUSH_SECONDS}
        LoadPlugin statsd
        LoadPlugin write_graphite
        <Plugin statsd>
            Host "127.0.0.1"
            TimerPercentile 90
            TimerPercentile 99
        </Plugin>
        <Plugin write_graphite>
            <Node "discard">
                Host "127.0.0.1"
            </Node>
        </Plugin>
    """)
    return [f"{tools.rivals}/usr/sbin/collectd", "-f", "-C", "collectd.conf"]


def netdata(tools: Tools, home: Path) -> list[str]:
    """With no plugins and no scripts, it collects nothing else and reports to nobody."""
    folders = ["config", "stock config", "log", "web", "cache", "lib", "home", "lock", "plugins"]
    collectors = ["proc", "diskspace", "cgroups", "tc", "idlejitter", "timex", "netdata monitoring"]
    sections: dict[str, Mapping[str, object]] = {
        "global": {"run as user": "root", "update every": FLUSH_SECONDS, "process scheduling policy": "keep"},
        "directories": dict.fromkeys(folders, home),
        "db": {"mode": "ram", "retention": 60, "update every": FLUSH_SECONDS},
        "web": {"mode": "none"},
        "health": {"enabled": "no"},
        "ml": {"enabled": "no"},
        "plugins": dict.fromkeys([*collectors, "enable running new plugins"], "no"),
        "statsd": {"bind to": f"udp:127.0.0.1:{PORT}", "update every (flushInterval)": FLUSH_SECONDS},
    }
    lines = [f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items()) for name, keys in sections.items()]
    (home / "netdata.conf").write_text("".join(lines))
    (home / ".opt-out-from-anonymous-statistics").touch()
    return [f"{tools.rivals}/usr/sbin/netdata", "-D", "-c", str(home / "netdata.conf")]


Server = Callable[[Tools, Path], list[str]]
SERVERS: dict[str, Server] = {server.__name__: server for server in [sketchd, statsd, collectd, netdata]}


EXPORTERS: dict[str, Server] = {server.__name__: server for server in [summaries, histograms]}


def scrape_while_running(sender: subprocess.Popen[bytes]) -> None:
    """Scrapes gzipped text every 15 s, as Prometheus does, and reports how long each took."""
    client = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    request = urllib.request.Request(f"http://127.0.0.1:{EXPORTER_PORT}/metrics", headers={"accept-encoding": "gzip"})
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            sender.wait(15)
            return
        start = time.monotonic()
        page = client.open(request).read()
        seconds, text_bytes = time.monotonic() - start, int.from_bytes(page[-4:], "little")
        print(f"a scrape of {text_bytes >> 20} MiB, {len(page) >> 20} gzipped, took {seconds:.2f} s", file=sys.stderr)


def serve_graphite() -> None:
    """Takes the rivals' flushes, and keeps nothing."""

    def swallow(connection: socket.socket) -> None:
        with connection, open(os.devnull, "wb") as nowhere, contextlib.suppress(ConnectionError):
            shutil.copyfileobj(connection.makefile("rb"), nowhere)

    listener = socket.create_server(("127.0.0.1", GRAPHITE_PORT))
    while True:
        threading.Thread(target=swallow, args=[listener.accept()[0]], daemon=True).start()


def udp_total(name: str) -> int:
    """A counter of this network namespace, which holds nothing but the race."""
    table = Path("/proc/net/snmp").read_text().splitlines()
    names, totals = (row.split() for row in table if row.startswith("Udp:"))
    return int(totals[names.index(name)])


def is_listening() -> bool:
    return bool(subprocess.check_output(["ss", "-Hlun", f"sport = :{PORT}"]))


def cpu_nanoseconds(pid: int) -> int:
    """Reads the clock that clock_getcpuclockid(3) names."""
    return time.clock_gettime_ns(~pid << 3 | 2)


def peak_mib(pid: int) -> float:
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) / 1024


@contextlib.contextmanager
def running(tools: Tools, server: Server, core: int) -> Iterator[int]:
    """Starts a server in a new directory, and gives its process id once it listens."""
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile("w+") as log:
        command = server(tools, Path(home))
        with subprocess.Popen(["taskset", "-c", str(core), *command], cwd=home, stdout=log, stderr=log) as process:
            try:
                for _ in range(30):
                    time.sleep(1)
                    if is_listening():
                        break
                else:
                    log.seek(0)
                    raise SystemExit(f"{server.__name__} did not listen:\n{log.read()}")
                yield process.pid
            finally:
                process.kill()


def measure(tools: Tools, server: Server, load: Load, seconds: int) -> Result:
    sender_core, server_core, *_ = sorted(os.sched_getaffinity(0))
    options = f"--series {load.series} --lines {load.lines} --rate {load.datagrams_per_second} --seconds {seconds}"
    send = ["taskset", "-c", str(sender_core), tools.sketchd, "load", "udp", "--json", *options.split()]
    send += load.options.split()
    with running(tools, server, server_core) as pid:
        sent_before, lost_before = udp_total("OutDatagrams"), udp_total("InErrors")
        with subprocess.Popen(send, stdout=subprocess.PIPE) as sender:
            # Nobody is charged for the time that the sender takes to prepare its datagrams.
            spent_before = cpu_nanoseconds(pid)
            while udp_total("OutDatagrams") == sent_before and sender.poll() is None:
                spent_before = cpu_nanoseconds(pid)
                time.sleep(0.01)
            if server in EXPORTERS.values():
                scrape_while_running(sender)
            report = sender.communicate()[0]
        if sender.returncode:
            raise SystemExit(f"{server.__name__} stopped listening")
        time.sleep(0 if server is floor else FLUSH_SECONDS + 1)
        sent, lost = json.loads(report), udp_total("InErrors") - lost_before
        cost = (cpu_nanoseconds(pid) - spent_before) / ((sent["datagrams"] - lost) * load.lines)
        return Result(sent["lines_per_second"], 100 * lost / sent["datagrams"], cost, peak_mib(pid))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/race", description=__doc__)
    parser.add_argument("--sketchd", required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rivals", required=True, type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    parser.add_argument("--servers", nargs="+", choices=SERVERS | EXPORTERS, default=list(SERVERS))
    parser.add_argument("--seconds", type=int, default=20, help="of load in each run (default: 20)")
    parser.add_argument("--runs", type=int, default=1, help="to take the median of (default: 1)")
    parser.add_argument("--tenth", action="store_true", help="use a tenth of each load's series")
    args = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("it needs two cores")
    tools = Tools(args.sketchd, args.rivals)
    threading.Thread(target=serve_graphite, daemon=True).start()

    print("| load | series | server | lines a second | lost | ns a line | floor | ratio | peak MiB |")
    print("|---|--:|---|--:|--:|--:|--:|--:|--:|")
    for name in args.loads:
        load = LOADS[name]._replace(series=LOADS[name].series // (10 if args.tenth else 1))
        least = statistics.median(measure(tools, floor, load, 10).ns_per_line for _ in range(args.runs))
        for server in args.servers:
            runs = [measure(tools, (SERVERS | EXPORTERS)[server], load, args.seconds) for _ in range(args.runs)]
            result = Result(*map(statistics.median, zip(*runs, strict=True)))
            print(
                f"| {name} | {load.series:,} | {server} | {result.offered:,.0f} | {result.lost_percent:.3g}% "
                f"| {result.ns_per_line:,.0f} | {least:,.0f} | {result.ns_per_line / least:.1f} | {result.peak_mib:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
