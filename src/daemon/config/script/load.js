// Runs a config file as statsd would, with `require`, and gives its object as JSON.

(function (host, builtins, source, file, nameInTraces) {
  const { path, fs, util } = builtins;
  const MAX_DEPTH = 32;
  const TYPES_AS_TEXT = [RegExp, Date, String, Buffer, URL];
  const loaded = new Map();

  const readText = (name) => host.read(name).replace(/^\ufeff/, "");
  const withoutShebang = (text) => text.replace(/^#!.*/, "");

  function readJson(name) {
    const text = readText(name);
    try {
      return JSON.parse(text);
    } catch (error) {
      throw new Error(`in ${name}: ${error.message}`, { cause: error });
    }
  }

  /** The file that a path stands for, which may lack its extension or be a package's folder. */
  function fileAt(name) {
    const manifest = `${name}/package.json`;
    const main = host.kind(manifest) && readJson(manifest).main;
    const stems = [name, ...(main ? [path.join(name, main), path.join(name, main, "index")] : []), `${name}/index`];
    return stems.flatMap((stem) => [stem, `${stem}.js`, `${stem}.json`]).find((it) => host.kind(it) === "file");
  }

  function packageFolders(folder) {
    const above = folder === "/" ? (host.env.NODE_PATH ?? "").split(":") : packageFolders(path.dirname(folder));
    return [path.join(folder, "node_modules"), ...above].filter(Boolean);
  }

  /** `require` for a file whose relative paths start from the first of `folders` that has them. */
  function requireFrom(...folders) {
    function resolve(name) {
      const bases = /^\.{0,2}(\/|$)/.test(name) ? folders : packageFolders(folders[0]);
      const found = bases.map((base) => fileAt(path.resolve(base, name))).find(Boolean);
      if (found) return found;
      throw Object.assign(new Error(`cannot find the module ${name} from ${folders[0]}`), { code: "MODULE_NOT_FOUND" });
    }
    const require = (name) => builtins[name.replace(/^node:/, "")] ?? loadModule(resolve(name));
    return Object.assign(require, { resolve, cache: {} });
  }

  function loadModule(name) {
    if (loaded.has(name)) return loaded.get(name).exports;
    const module = { exports: name.endsWith(".json") ? readJson(name) : {} };
    // It is listed before it runs, so that modules can require each other.
    loaded.set(name, module);
    if (!name.endsWith(".json")) {
      const folder = path.dirname(name);
      const body = withoutShebang(readText(name));
      const run = host.run(`(function (exports, require, module, __filename, __dirname) {${body}\n})`, name);
      run.call(module.exports, module.exports, requireFrom(folder), module, name, folder);
    }
    return module.exports;
  }

  function compiles(text) {
    try {
      return Boolean(new Function(text));
    } catch {
      return false;
    }
  }

  /** The file as a program. statsd puts `config = ` before it, which rules out a first `var`, but we allow one. */
  function asProgram(text) {
    const start = text.replace(/^(\s+|\/\/.*|\/\*[^]*?\*\/)*/, "");
    const assigned = `config = ${text}`;
    const isDeclaration = /^(function|class|let)\s+[\w$]/.test(start) && compiles(text);
    if (start.startsWith("{") || (compiles(assigned) && !isDeclaration)) return assigned;
    // After declarations, a last object would be read as a block.
    for (const { index } of [...text.matchAll(/(?<=[;\n]\s*)\{/g)].reverse()) {
      const [before, after] = [text.slice(0, index), text.slice(index)];
      if (compiles(`_ = ${after}`) && compiles(before)) return `${before};0, ${after}`;
    }
    return text;
  }

  /** A value that JSON can hold. Anything else becomes the text that statsd would make of it. */
  function plain(value, owners) {
    if (value === undefined || value === null || Number.isNaN(value)) return null;
    if (typeof value === "boolean" || Number.isFinite(value)) return value;
    if (owners.includes(value) || owners.length === MAX_DEPTH) return "[object Object]";
    const inner = (member) => plain(member, [...owners, value]);
    if (Array.isArray(value)) return Array.from(value, inner);
    if (typeof value !== "object" || TYPES_AS_TEXT.some((type) => value instanceof type)) {
      return String(value).toWellFormed();
    }
    const members = Object.create(null);
    for (const key in value) members[key.toWellFormed()] = inner(value[key]);
    return members;
  }

  const folder = path.dirname(file);
  const exports = {};
  const module = { exports };
  // statsd runs the file inside its own lib/config.js, so a file in statsd's folder says `../` for its neighbours.
  const require = requireFrom(folder, `${folder}/lib`);
  const scope = { require, module, exports, fs, util, file, config: undefined, __filename: file, __dirname: folder };
  Object.assign(globalThis, scope);
  process.argv.push(file);

  const last = host.run(asProgram(withoutShebang(source)), nameInTraces);
  const hasExports = module.exports !== exports || Object.keys(exports).length > 0;
  const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
  const found = (hasExports ? [module.exports, last] : [last, host.run("config", nameInTraces)]).find(isObject);
  if (!found || found instanceof Promise) throw new Error("the file must give an object, as in { port: 8125 }");
  return JSON.stringify(plain(found, []));
});
