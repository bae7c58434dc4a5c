//! The interactive prompt.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use clap::ValueEnum;
use rustyline::error::ReadlineError;
use rustyline::{Config, DefaultEditor};

use super::zone::Zone;
use super::{Format, QueryFlags, ask};
use crate::cli::client::{Client, say};

const REMEMBERED_LINES: usize = 1000;
const HELP: &str = r#"Queries:
  search("**")
  quantile(coalesce(fetch("api.*.time")), 0.5, 0.99)
  quantile(group("hours", combine(fetch("api.*.time"), by="region")), 0.999)
  top(5, sum(coalesce(fetch("**", type="counter"))))
Settings, which last until changed. The word alone clears one:
  from -1h     to now     step 5m     time-zone local     format table|json|csv
Up and Ctrl-R recall earlier lines. Ctrl-D or `exit` leaves."#;

pub fn run(client: &Client, mut flags: QueryFlags) -> anyhow::Result<()> {
    let config = Config::builder().auto_add_history(true).max_history_size(REMEMBERED_LINES)?;
    let mut editor = DefaultEditor::with_config(config.build())?;
    // The prompt works without its history, as on a read-only home or the first time.
    let history = history_file();
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }
    say("Type a query, or `help`.");
    loop {
        let line = match editor.readline("sketchd> ") {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if let Some(path) = &history {
            let _ = editor.append_history(path);
        }
        let (word, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        let setting = Some(rest.trim().to_owned()).filter(|text| !text.is_empty());
        match word {
            "" => {}
            "exit" | "quit" => return Ok(()),
            "help" | "?" => say(HELP),
            "from" => flags.from = setting,
            "to" => flags.to = setting,
            "step" => flags.step = setting,
            "time-zone" => match setting.as_deref().map(Zone::parse).transpose() {
                Ok(zone) => flags.time_zone = zone,
                Err(error) => say(format_args!("error: {error}")),
            },
            "format" => match Format::from_str(setting.as_deref().unwrap_or("table"), true) {
                Ok(format) => flags.format = format,
                Err(_) => say("error: the formats are table, json and csv"),
            },
            _ => ask(client, &flags, &line)
                .unwrap_or_else(|error| say(format_args!("error: {error:#}"))),
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder =
        state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("sketchd");
    DirBuilder::new().recursive(true).mode(0o700).create(&folder).ok()?;
    Some(folder.join("history"))
}
