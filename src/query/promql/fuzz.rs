//! What the fuzzer runs.

use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;

use super::Promql;
use super::time::Steps;
use crate::base::Millis;
use crate::db::Db;
use crate::format::prometheus::Mapping;
use crate::query::{Engine, Rendered, Result, Settings};

/// The reply to the query in `data`, at one time or at several.
pub fn fuzz(db: &Arc<Db>, data: &[u8]) -> Result<Rendered> {
    // A short subquery can rightly ask for a million steps, so only limits can keep it in the fuzzer's budget.
    let (timeout, max_memory) = (Duration::from_millis(10), ByteSize::mib(4));
    let settings = Settings { timeout, max_memory, ..Settings::default() };
    let (text, mapping) = (String::from_utf8_lossy(data), Mapping::default());
    Engine::new(db.clone(), &settings).expect("the limits are valid").run_here(|context| {
        let promql = Promql::new(context, &mapping);
        let steps = match data.len() % 2 {
            0 => Steps::instant(promql.now),
            _ => Steps::range(promql.now - Millis(90_000), promql.now, Millis(15_000))?,
        };
        context.json(&promql.evaluate(&promql.parse(&text)?, steps, None)?)
    })
}
