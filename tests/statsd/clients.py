"""Sends four metrics with each PyPI client and transport. Arguments: UDP port, TCP port, folder."""

import sys

import statsd
from datadog.dogstatsd.base import DogStatsd

udp, tcp, folder = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]

for client in [
    statsd.StatsClient("127.0.0.1", udp, prefix="statsd_udp"),
    statsd.TCPStatsClient("127.0.0.1", tcp, prefix="statsd_tcp"),
    statsd.UnixSocketStatsClient(f"{folder}/stream", prefix="statsd_stream"),
]:
    client.incr("hits", 3)
    client.gauge("level", 1.5)
    client.timing("time", 12)
    client.set("users", "u1")

for name, path in [
    ("udp", None),
    ("datagram", f"unixgram://{folder}/datagram"),
    ("stream", f"unixstream://{folder}/stream"),
]:
    dog = DogStatsd(
        "127.0.0.1",
        udp,
        socket_path=path,
        namespace=f"datadog_{name}",
        constant_tags=["env:test"],
        disable_telemetry=True,
    )
    dog.increment("hits", 3)
    dog.gauge("level", 1.5)
    dog.distribution("time", 12)
    dog.set("users", "u1")
    dog.flush()
