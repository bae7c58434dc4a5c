"""Runs mixed load and queries against a new server, then checks memory and that every line adds up.

usage: soak.py SKETCHD [MINUTES]
"""

import json
import random
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

LINES_PER_DATAGRAM = 30
DATAGRAMS_PER_SECOND = 1500
# Short, so that rollups, expiry and the filling and flushing of memtables all happen many times.
RETENTION = "1s:30s,10s:3m,1m:1d"
# The default block cache would still be filling at the end, which would hide a leak.
CONFIG = "[ingest]\ndrop_series = ['noise.*']\n[store]\ncache = '4 MiB'\n"
QUERIES = [
    'quantile(combine(fetch("soak.time.*", -1m)), 0.5, 0.99)',
    'top(5, quantile(coalesce(fetch("soak.time.*", -3m)), 0.999))',
    'rate(group("30s", combine(fetch("soak.hits.*", -3m), by="region")))',
    'unique(coalesce(combine(fetch("soak.users.*", -3m))))',
]


def call(url: str, body: str | None = None) -> Any:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, body.encode() if body else None, timeout=60) as reply:
        return json.load(reply)


def line(chance: random.Random) -> str:
    """One line that counts once: of any type, sometimes bad, sometimes dropped by a rule."""
    series = chance.randrange(2000)
    kinds = [
        f"soak.time.s{series}:{chance.lognormvariate(3, 1):.3f}|ms",
        f"soak.hits.s{series % 500}:1|c|#region:r{series % 7}",
        f"soak.level.s{series % 200}:{chance.randrange(-5, 6):+}|g",
        f"soak.users.s{series % 20}:u{chance.randrange(20_000)}|s",
        "soak.bad:NaN|ms",
        f"noise.s{series}:1|c",
    ]
    return chance.choices(kinds, [70, 18, 5, 5, 1, 1])[0]


class Soak:
    def __init__(self, udp_port: int, http: str, seconds: float) -> None:
        self.udp_port, self.http = udp_port, http
        self.deadline = time.monotonic() + seconds
        self.datagrams = self.written = self.answered = 0

    def send_datagrams(self) -> None:
        chance = random.Random(1)
        pool = ["\n".join(line(chance) for _ in range(LINES_PER_DATAGRAM)) for _ in range(5000)]
        started = time.monotonic()
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            while (now := time.monotonic()) < self.deadline:
                while self.datagrams < (now - started) * DATAGRAMS_PER_SECOND:
                    udp.sendto(chance.choice(pool).encode(), ("127.0.0.1", self.udp_port))
                    self.datagrams += 1
                time.sleep(0.02)

    def write_and_ask(self) -> None:
        chance = random.Random(2)
        while time.monotonic() < self.deadline:
            late = int(time.time()) - chance.randrange(300)
            call(f"{self.http}/api/v1/write", "".join(f"{line(chance)}|T{late}\n" for _ in range(100)))
            self.written += 100
            self.query(chance.choice(QUERIES))
            self.answered += 1
            time.sleep(1)

    def query(self, expression: str) -> Any:
        return call(f"{self.http}/api/v1/query?{urllib.parse.urlencode({'q': expression})}")

    def adds_up(self) -> bool:
        status = call(f"{self.http}/api/v1/status")
        counts = self.query('count(coalesce(combine(fetch("soak.**"))))')["series"]
        fates = {
            "stored": sum(series["points"][0]["value"] for series in counts),
            "rejected": status["ingest"]["lines_rejected"],
            "dropped by rule": status["ingest"]["lines_dropped_by_rule"],
            "dropped by the kernel": status["listeners"]["kernel_drops"] * LINES_PER_DATAGRAM,
        }
        sent = self.datagrams * LINES_PER_DATAGRAM + self.written
        print(f"{sent} lines sent, {self.answered} queries answered; {fates}")
        return bool(sent == sum(fates.values()))


def resident_mib(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]) // 1024


def main(binary: str, minutes: int) -> bool:
    with tempfile.TemporaryDirectory() as home:
        config, log = Path(home, "sketchd.toml"), Path(home, "log")
        config.write_text(f"{CONFIG}data_dir = '{home}/data'\n")
        command = [binary, "serve", "--config", str(config), "--retention", RETENTION]
        command += ["--udp", "127.0.0.1:0", "--http", "127.0.0.1:0", "--admin", "off"]
        with log.open("w") as errors:
            server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors)
        try:
            assert server.stdout and server.stdout.readline(), log.read_text()
            ports = dict(re.findall(r"(\w+) listening on 127.0.0.1:(\d+)", log.read_text()))
            soak = Soak(int(ports["udp"]), f"http://127.0.0.1:{ports['http']}", minutes * 60)
            works = (soak.send_datagrams, soak.write_and_ask)
            threads = [threading.Thread(target=work, daemon=True) for work in works]
            for thread in threads:
                thread.start()
            for minute in range(1, minutes + 1):
                samples = []
                for _ in range(60):
                    time.sleep(1)
                    samples.append(resident_mib(server.pid))
                print(f"minute {minute}: {min(samples)} to {max(samples)} MiB resident", flush=True)
            for thread in threads:
                thread.join()
            time.sleep(1)
            return soak.adds_up() and soak.answered > minutes * 10
        finally:
            server.terminate()
            server.wait()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    sys.exit(0 if main(sys.argv[1], int((sys.argv[2:] or ["15"])[0])) else "the soak failed")
