// The parts of Node that config files use. It sets the globals, and gives the modules by name.

(function (host) {
  /** A module in which any other function can be named, but fails with the reason when it is called. */
  function partial(name, members = {}) {
    const refuse = (key) =>
      function () {
        throw new Error(
          `${name}.${key} is not available: a config file can read variables and files, but cannot write, connect or spawn`,
        );
      };
    const get = (target, key) => (key in target || typeof key !== "string" ? target[key] : refuse(key));
    return new Proxy(members, { get });
  }

  function normalize(text) {
    const isAbsolute = text.startsWith("/");
    const parts = [];
    for (const part of text.split("/")) {
      if (part === ".." && parts.length > 0 && parts.at(-1) !== "..") parts.pop();
      else if (part !== "" && part !== "." && !(part === ".." && isAbsolute)) parts.push(part);
    }
    return (isAbsolute ? "/" : "") + parts.join("/") || ".";
  }

  const path = {
    sep: "/",
    delimiter: ":",
    normalize,
    isAbsolute: (text) => text.startsWith("/"),
    join: (...parts) => normalize(parts.filter((part) => part !== "").join("/")),
    resolve: (...parts) =>
      normalize(parts.reduce((base, part) => (part.startsWith("/") ? part : `${base}/${part}`), host.cwd)),
    dirname: (text) => text.replace(/\/*[^/]*\/*$/, "") || (text.startsWith("/") ? "/" : "."),
    extname: (text) => /[^/](\.[^./]*)$/.exec(text)?.[1] ?? "",
    basename(text, ending) {
      const name = text.replace(/\/+$/, "").split("/").pop();
      return ending && name.endsWith(ending) ? name.slice(0, -ending.length) : name;
    },
  };

  /** Holds text only, which is all that a setting can be. */
  class Buffer {
    #text;

    constructor(text, encoding) {
      const decode = { base64: Uint8Array.fromBase64, hex: Uint8Array.fromHex }[encoding];
      const escaped = decode?.(String(text)).toHex().replace(/../g, "%$&");
      this.#text = decode ? decodeURIComponent(escaped) : String(text);
    }

    static from = (text, encoding) => new Buffer(text, encoding);
    static isBuffer = (value) => value instanceof Buffer;

    get length() {
      return this.#bytes().length;
    }

    toString(encoding) {
      if (encoding === "base64") return this.#bytes().toBase64();
      return encoding === "hex" ? this.#bytes().toHex() : this.#text;
    }

    #bytes() {
      return Uint8Array.from(unescape(encodeURIComponent(this.#text)), (byte) => byte.charCodeAt(0));
    }
  }

  function statSync(file, options) {
    const kind = host.kind(String(file));
    if (kind) return { isFile: () => kind === "file", isDirectory: () => kind === "directory" };
    if (options?.throwIfNoEntry === false) return undefined;
    throw Object.assign(new Error(`there is no file ${file}`), { code: "ENOENT" });
  }

  const fs = {
    constants: { F_OK: 0, R_OK: 4 },
    statSync,
    lstatSync: statSync,
    accessSync: (file) => void statSync(file),
    existsSync: (file) => Boolean(host.kind(String(file))),
    readdirSync: (folder) => host.list(String(folder)),
    readFileSync(file, options) {
      const contents = new Buffer(host.read(String(file)));
      const encoding = typeof options === "string" ? options : options?.encoding;
      return encoding ? contents.toString(encoding) : contents;
    },
  };

  const os = {
    EOL: "\n",
    hostname: () => host.hostname,
    platform: () => "linux",
    type: () => "Linux",
    homedir: () => host.env.HOME ?? "/",
    tmpdir: () => host.env.TMPDIR ?? "/tmp",
    availableParallelism: () => host.cores,
    cpus: () => Array.from({ length: host.cores }, () => ({})),
  };

  const URL_PARTS =
    /^([a-z][a-z\d+.-]*:)\/\/(?:([^/?#]*)@)?(\[[^\]]*\]|[^:/?#]*)(?::(\d*))?([^?#]*)(\?[^#]*)?(#.*)?$/i;
  const USUAL_PORTS = { "http:": "80", "https:": "443" };

  function parseUrl(href) {
    const [, protocol, auth, hostname, port, pathname, search, hash] = URL_PARTS.exec(href) ?? [];
    const host = port ? `${hostname}:${port}` : hostname;
    return { href, protocol, auth, host, hostname, port, pathname, search, hash };
  }

  class URL {
    constructor(text) {
      const { href, protocol, auth = "", hostname, port = "", pathname, search = "", hash = "" } = parseUrl(text);
      if (!protocol) throw new TypeError(`${text} is not a URL`);
      const [, username, password] = /^([^:]*):?(.*)$/.exec(auth);
      Object.assign(this, { href, protocol, username, password, hostname, search, hash });
      this.port = port === USUAL_PORTS[protocol] ? "" : port;
      this.host = this.port ? `${hostname}:${port}` : hostname;
      this.pathname = pathname || (protocol in USUAL_PORTS ? "/" : "");
      const pairs = search.split(/[?&]/).map((pair) => pair.replaceAll("+", " ").split("=").map(decodeURIComponent));
      this.searchParams = { get: (key) => pairs.find(([name]) => name === key)?.slice(1).join("=") ?? null };
    }

    toString() {
      return this.href;
    }
  }

  function inspect(value) {
    try {
      return typeof value === "object" && !(value instanceof Error) ? JSON.stringify(value) : String(value);
    } catch {
      return "[object Object]";
    }
  }

  function format(first, ...rest) {
    if (typeof first !== "string") return [first, ...rest].map(inspect).join(" ");
    const writers = { d: Number, i: parseInt, f: parseFloat, j: JSON.stringify };
    const text = first.replace(/%([sdifjoO%])/g, (mark, letter) => {
      if (letter === "%") return "%";
      return rest.length > 0 ? (writers[letter] ?? inspect)(rest.shift()) : mark;
    });
    return [text, ...rest.map(inspect)].join(" ");
  }

  const MAX_LOGGED = 100;
  let logged = 0;

  function log(...values) {
    if (logged++ < MAX_LOGGED) host.log(format(...values).toWellFormed());
  }

  const console = { log, info: log, warn: log, error: log, debug: log, dir: log };
  const process = {
    env: host.env,
    pid: host.pid,
    platform: "linux",
    argv: ["node", "stats.js"],
    // Libraries choose what to do by these.
    version: "v20.0.0",
    versions: { node: "20.0.0" },
    stdout: { write: log },
    stderr: { write: log },
    cwd: () => host.cwd,
    on: () => process,
    exit(status = 0) {
      throw new Error(`the file called process.exit(${status})`);
    },
  };
  Object.assign(globalThis, { global: globalThis, process, console, Buffer, URL });

  const util = { format, inspect, log, isArray: Array.isArray, _extend: Object.assign };
  const provided = { path, fs, os, util, console, url: { URL, parse: parseUrl }, buffer: { Buffer } };
  const withheld = "assert child_process cluster crypto dgram dns events http https net stream tls tty vm zlib";
  const modules = Object.assign(Object.create(null), { process });
  for (const name of [...Object.keys(provided), ...withheld.split(" ")]) {
    modules[name] = partial(name, provided[name]);
  }
  return modules;
});
