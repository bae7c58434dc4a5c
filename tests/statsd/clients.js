// Sends four metrics with hot-shots over each transport. Arguments: UDP port, TCP port, folder.
import net from "node:net";
import process from "node:process";
import StatsD from "hot-shots";

const [udp, tcp, folder] = process.argv.slice(2);
for (const options of [
  { protocol: "udp", host: "127.0.0.1", port: Number(udp) },
  { protocol: "tcp", host: "127.0.0.1", port: Number(tcp) },
  { protocol: "uds", path: `${folder}/datagram` },
  { protocol: "stream", stream: net.connect(`${folder}/stream`) },
]) {
  const prefix = `${options.protocol}.`;
  const client = new StatsD({ ...options, prefix, globalTags: { env: "test" } });
  client.increment("hits", 3);
  client.gauge("level", 1.5);
  client.histogram("time", 12);
  await new Promise((resolve) => client.set("users", "u1", resolve));
  await new Promise((resolve) => client.close(resolve));
}
