"""Sends seeded timings with the PyPI statsd client, and prints each as it was sent."""

import random
import sys

import statsd

port, seed = map(int, sys.argv[1:])
client = statsd.StatsClient("127.0.0.1", port, prefix="shop", maxudpsize=8192)
generator = random.Random(seed)
with client.pipeline() as pipeline:
    for _ in range(4000):
        milliseconds = round(generator.lognormvariate(3, 1), 3)
        pipeline.timing("checkout", milliseconds)
        print(milliseconds)
client.timing("login", 12.3)
