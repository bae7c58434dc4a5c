//! All that a config file can reach outside the engine. Nothing here writes, connects or spawns.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};

use rquickjs::context::EvalOptions;
use rquickjs::{Ctx, Exception, Function, Object, Result, Value};

const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_LISTED_FILES: usize = 100_000;
/// The most that one call of `console.log` adds to the log.
const MAX_LOGGED_CHARACTERS: usize = 2000;

/// The object that `builtins.js` and `load.js` call `host`.
pub fn functions<'js>(ctx: &Ctx<'js>) -> Result<Object<'js>> {
    let variables = Object::new(ctx.clone())?;
    for (name, value) in std::env::vars_os() {
        variables.set(&*name.to_string_lossy(), &*value.to_string_lossy())?;
    }
    let directory = std::env::current_dir().unwrap_or_default();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);

    let host = Object::new(ctx.clone())?;
    host.set("env", variables)?;
    host.set("cwd", &*directory.to_string_lossy())?;
    host.set("hostname", &*rustix::system::uname().nodename().to_string_lossy())?;
    host.set("pid", std::process::id())?;
    host.set("cores", cores)?;
    host.set("run", Function::new(ctx.clone(), run)?)?;
    host.set("kind", Function::new(ctx.clone(), kind)?)?;
    host.set("read", Function::new(ctx.clone(), read)?)?;
    host.set("list", Function::new(ctx.clone(), list)?)?;
    host.set("log", Function::new(ctx.clone(), write_to_log)?)?;
    Ok(host)
}

/// Runs a script, and gives the value of its last statement. Stack traces call it `name`.
pub fn run(ctx: Ctx<'_>, source: String, name: String) -> Result<Value<'_>> {
    let mut options = EvalOptions::default();
    (options.strict, options.filename) = (false, Some(name));
    ctx.eval_with_options(source, options)
}

fn kind(path: String) -> Option<&'static str> {
    fs::metadata(path).ok().map(|found| if found.is_dir() { "directory" } else { "file" })
}

fn read(ctx: Ctx<'_>, path: String) -> Result<String> {
    let text = || {
        // Opening a pipe or a device could wait for ever.
        if !fs::metadata(&path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        if File::open(&path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64
            > MAX_FILE_BYTES
        {
            return Err(io::Error::other(format!("it is over {} MiB", MAX_FILE_BYTES >> 20)));
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    text().or_else(|error| throw(&ctx, &path, &error))
}

fn list(ctx: Ctx<'_>, path: String) -> Result<Vec<String>> {
    let names = || {
        let mut names = Vec::new();
        for entry in fs::read_dir(&path)? {
            if names.len() == MAX_LISTED_FILES {
                return Err(io::Error::other(format!("it has over {MAX_LISTED_FILES} files")));
            }
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.sort();
        Ok(names)
    };
    names().or_else(|error| throw(&ctx, &path, &error))
}

/// Throws an error with the `code` that Node would give it, since files test for `ENOENT`.
fn throw<T>(ctx: &Ctx<'_>, path: &str, error: &io::Error) -> Result<T> {
    let code = match error.kind() {
        ErrorKind::NotFound => "ENOENT",
        ErrorKind::PermissionDenied => "EACCES",
        ErrorKind::NotADirectory => "ENOTDIR",
        _ => "EIO",
    };
    let exception = Exception::from_message(ctx.clone(), &format!("cannot read {path}: {error}"))?;
    exception.as_object().set("code", code)?;
    Err(exception.throw())
}

fn write_to_log(text: String) {
    let start: String = text.chars().take(MAX_LOGGED_CHARACTERS).collect();
    log::info!("the statsd config file says {start:?}");
}
