"""Sends tagged timers, counters and gauges with Datadog's client, and prints what each series was sent."""

import json
import random
import sys

from datadog.dogstatsd.base import DogStatsd

port, seed = map(int, sys.argv[1:])
client = DogStatsd("127.0.0.1", port, disable_telemetry=True, disable_buffering=False)
numbers = random.Random(seed)
sent = []
for path in ["/api/v1", "/api-v1", "/api/v1/корзина"]:
    for addr in ["10.0.0.1:443", "10.0.0.14:43"]:
        for city in ["東京", "大阪"]:
            tags = {"path": path, "addr": addr, "city": city}
            listed = [f"{key}:{value}" for key, value in tags.items()]
            timings = [round(numbers.lognormvariate(3, 1), 3) for _ in range(50)]
            hits = [numbers.randrange(1, 9) for _ in range(20)]
            depth = numbers.randrange(1000)
            for timing in timings:
                client.timing("web.time", timing, tags=listed)
            for count in hits:
                client.increment("web.hits", count, tags=listed)
            client.gauge("web.depth", depth, tags=listed)
            sent.append({"tags": tags, "timings": timings, "hits": sum(hits), "depth": depth})
client.flush()
print(json.dumps(sent))
