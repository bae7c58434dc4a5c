use serde_json::json;
use tempfile::TempDir;

use super::*;

/// Evaluates `source` as a file with these neighbours.
fn beside(neighbours: &[(&str, &str)], source: &str) -> Result<Value, String> {
    let folder = TempDir::new().unwrap();
    for (name, text) in neighbours {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let keys = evaluate_within(Duration::from_secs(60), source, &folder.path().join("config.js"));
    assert_eq!(folder.path().read_dir().unwrap().count(), neighbours.len());
    keys.map(Value::from)
}

#[test]
fn programs_that_statsd_would_refuse_give_their_object_too() {
    for source in [
        "var port = 1; module.exports = { port };",
        "const fs = require('fs'), config = {}; config.port = 1;",
        "let p = 1\n{ port: p }",
        "var a = [\n{ p: 1 }];\n{ port: a[0].p,\n};\n// { port: 2 }",
        "function make() { return { port: 1 }; }\nexports.port = make().port;",
        "#!/usr/bin/env node\n'use strict';\nmodule.exports = require('./port');",
        "require('../port.json')",
        "Object.create({ port: 1 })",
    ] {
        let keys = beside(&[("port.json", "\u{feff}{\"port\": 1}")], source);
        assert_eq!(keys, Ok(json!({ "port": 1 })), "{source}");
    }
}

#[test]
fn what_json_cannot_hold_becomes_text_or_null() {
    let source = "{ a: [1 / 0, NaN, undefined, /x/i, 5n, '\\ud800'] }; config.b = config";
    let a = json!(["Infinity", null, null, "/x/i", "5", "\u{fffd}"]);
    assert_eq!(beside(&[], source), Ok(json!({ "a": a, "b": "[object Object]" })));
}

#[test]
fn an_error_names_its_line() {
    let neighbours = [("throws.js", "\n\nnull.x"), ("broken.js", "\n)"), ("broken.json", "{,")];
    let mut faults = Vec::new();
    for (rest, cause) in [
        ("a: b }", "b is not defined"),
        ("a: 1 b: 2 }", "identifier 'b'"),
        ("a: 'x }", "string"),
        ("a: require('./absent') }", "cannot find the module ./absent"),
        ("a: require('./throws') }", "throws.js, line 3: "),
        ("a: require('./broken.js') }", "broken.js, line 2: "),
        ("a: require('./broken.json') }", "broken.json: "),
        ("a: fs.readFileSync('/dev/zero') }", "not a regular file"),
        ("a: fs.writeFileSync(__dirname + '/x', '') }", "fs.writeFileSync is not available"),
        ("a: require('child_process').execSync('true') }", "cannot write, connect or spawn"),
        ("a: new (require('node:net').Socket)() }", "net.Socket is not available"),
        ("a: process.exit(3) }", "process.exit(3)"),
        ("a: (function again() { return 1 + again(); })() }", "stack"),
        ("a: 'x'.repeat(1e8).toUpperCase() }", "more than 64 MiB"),
    ] {
        let error = beside(&neighbours, &format!("{{\r\n\r\n{rest}")).unwrap_err();
        if !error.starts_with("line 3: ") || !error.contains(cause) {
            faults.push(format!("{rest}: {error}"));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_file_without_an_object_is_an_error() {
    for source in ["", "// only this", "[1]", "8125", "(async () => ({}))()"] {
        assert!(beside(&[], source).unwrap_err().contains("must give an object"), "{source}");
    }
    assert!(beside(&[], &"{a:".repeat(100_000)).is_err());
}

#[test]
fn a_file_that_never_ends_is_stopped() {
    for source in ["for (;;) try { for (;;); } catch {}", "/(a+)+b/.test('a'.repeat(99))"] {
        let error = evaluate_within(Duration::from_millis(50), source, Path::new("config.js"));
        assert!(error.unwrap_err().ends_with("ran for more than 50ms"), "{source}");
    }
    let error = beside(&[], "var all = []; for (;;) all.push(new Array(9999).fill({}));");
    assert!(error.unwrap_err().ends_with("more than 64 MiB"));
}
