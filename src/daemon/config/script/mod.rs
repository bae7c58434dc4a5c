//! Runs statsd's config file, which is JavaScript, in QuickJS.
//!
//! The engine can reach nothing but the functions in [`host`], which only read. `builtins.js` builds
//! the parts of Node that config files use on those, and `load.js` adds `require` and runs the file.

mod host;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use regex::Regex;
use rquickjs::{CatchResultExt, CaughtError, Coerced, Context, Ctx, Function, Object, Runtime};
use serde_json::{Map, Value};

const MAX_TIME: Duration = Duration::from_secs(5);
const MAX_MEMORY_BYTES: usize = 64 << 20;
/// The engine is built unoptimised, so this allows a little over 2,000 nested calls.
const MAX_STACK_BYTES: usize = 8 << 20;
/// What stack traces call the config file. They give a module's absolute path.
const CONFIG_FILE: &str = "<config>";

type Keys = Map<String, Value>;

/// The keys of the object that `source`, the text of the file at `path`, gives. An error starts with its line.
pub fn evaluate(source: &str, path: &Path) -> Result<Keys, String> {
    evaluate_within(MAX_TIME, source, path)
}

fn evaluate_within(limit: Duration, source: &str, path: &Path) -> Result<Keys, String> {
    let path = std::path::absolute(path).map_err(|error| error.to_string())?;
    let (source, path) = (source.to_owned(), path.to_string_lossy().into_owned());
    let (sender, receiver) = mpsc::channel();
    // Its own thread has a stack of known size, and can be left behind in a built-in function
    // that never checks the time.
    let thread = std::thread::Builder::new().name("config".into()).stack_size(4 * MAX_STACK_BYTES);
    let work = move || drop(sender.send(run(limit, &source, &path)));
    thread.spawn(work).map_err(|error| format!("cannot start a thread: {error}"))?;
    receiver.recv_timeout(limit * 2).unwrap_or_else(|_| Err(too_slow(limit)))
}

fn too_slow(limit: Duration) -> String {
    format!("the file ran for more than {}", humantime::format_duration(limit))
}

fn run(limit: Duration, source: &str, path: &str) -> Result<Keys, String> {
    let deadline = Instant::now() + limit;
    let runtime = Runtime::new().map_err(|error| error.to_string())?;
    let context = Context::full(&runtime).map_err(|error| error.to_string())?;
    runtime.set_memory_limit(MAX_MEMORY_BYTES);
    runtime.set_max_stack_size(MAX_STACK_BYTES);
    runtime.set_interrupt_handler(Some(Box::new(move || Instant::now() > deadline)));
    let json = context.with(|ctx| {
        load(&ctx, source, path).catch(&ctx).map_err(|error| {
            let (place, message) = describe(error);
            place + &if Instant::now() > deadline { too_slow(limit) } else { message }
        })
    })?;
    serde_json::from_str(&json).map_err(|error| format!("the file's object is not usable: {error}"))
}

/// Runs the file, and gives its object as JSON.
fn load<'js>(ctx: &Ctx<'js>, source: &str, path: &str) -> rquickjs::Result<String> {
    let function = |source: &str| host::run(ctx.clone(), source.into(), "<sketchd>".into())?.get();
    let builtins: Function<'js> = function(include_str!("builtins.js"))?;
    let load: Function<'js> = function(include_str!("load.js"))?;
    let host = host::functions(ctx)?;
    let modules: Object<'js> = builtins.call((host.clone(),))?;
    load.call((host, modules, source, path, CONFIG_FILE))
}

/// Where an error was thrown, as the start of a message, and what it says.
fn describe(error: CaughtError<'_>) -> (String, String) {
    let out_of_memory = format!("the file needs more than {} MiB", MAX_MEMORY_BYTES >> 20);
    match error {
        CaughtError::Exception(exception) => {
            let message = exception.message().unwrap_or_default();
            let message = if message == "out of memory" { out_of_memory } else { message };
            (place(&exception.stack().unwrap_or_default()), message)
        }
        // The engine throws null when it has no room left for an error.
        CaughtError::Value(value) if value.is_null() => (String::new(), out_of_memory),
        CaughtError::Value(value) => {
            let text = value.get::<Coerced<String>>().map(|text| text.0).unwrap_or_default();
            (String::new(), format!("the file threw {text:?}"))
        }
        CaughtError::Error(error) => (String::new(), error.to_string()),
    }
}

/// The config file's line in a stack trace, and then a module's if the error is inside one.
fn place(stack: &str) -> String {
    let frame = format!(r"(?m)(?:^\s*at |\()({CONFIG_FILE}|/.*?):(\d+)(?::\d+)?\)?$");
    let frame = Regex::new(&frame).expect("the pattern is well formed");
    let mut in_module = String::new();
    for (_, [file, line]) in frame.captures_iter(stack).map(|found| found.extract()) {
        if file == CONFIG_FILE {
            return format!("line {line}: {in_module}");
        }
        if in_module.is_empty() {
            in_module = format!("in {file}, line {line}: ");
        }
    }
    in_module
}
