//! Requests shaped as Grafana's JSON plugins send them. Replies pass through `@grafana/data`.

mod dashboard;
mod editor;
mod panels;
mod recipes;
#[path = "../support/mod.rs"]
mod support;

use std::process::Command;

use serde_json::{Value, json};
use support::{Reply, Server, node_module, now, output_of, repository};

/// A server with five minutes of history.
struct Stage {
    server: Server,
    /// When the history starts, in epoch milliseconds.
    start: i64,
}

impl Stage {
    /// The US takes 1 to 99 ms, then 1000 ms; after a quiet minute it takes 7 ms. The EU takes 500 ms.
    fn new() -> Self {
        let (server, start) = (Server::start(&[]), now() / 600 * 600 - 1200);
        let (next, later) = (start + 10, start + 120);
        let fast = (1..100).map(|ms| format!("api.login:{ms}|ms|#region:us|T{start}\n"));
        server.write(&format!(
            "{}api.login:1000|ms|#region:us|T{next}\napi.login:7|ms|#region:us|T{later}\n\
             api.login:500|ms|#region:eu,tier:2|T{start}\napi.hits:3|c|T{start}\ndepth:4|g|T{start}\n\
             users:ann|s|T{start}\n_e{{6,2}}:deploy|v2|d:{next}|#api,env:prod\n_e{{6,0}}:outage||d:{later}",
            fast.collect::<String>()
        ));
        Self { server, start: start * 1000 }
    }

    /// Posts `body` with what Grafana adds to every request, for a panel of five minutes.
    fn post(&self, endpoint: &str, body: Value) -> Reply {
        let time = |ms| format!("{:.3}", jiff::Timestamp::from_millisecond(ms).unwrap());
        let raw = json!({ "from": "now-5m", "to": "now" });
        let mut request = json!({
            "app": "dashboard", "requestId": "Q100", "timezone": "browser", "panelId": 2,
            "range": { "from": time(self.start), "to": time(self.start + 300_000), "raw": raw },
            "rangeRaw": raw, "interval": "1m", "intervalMs": 60_000, "maxDataPoints": 720,
            "scopedVars": { "__interval_ms": { "text": "60000", "value": 60_000 } },
        });
        request.as_object_mut().unwrap().extend(body.as_object().unwrap().clone());
        self.server.post(&format!("/grafana/{endpoint}"), "application/json", request.to_string())
    }

    /// The data frames that Grafana makes of the reply to `/query`.
    fn frames(&self, body: Value) -> Value {
        node_module("@grafana/data");
        let (script, reply) =
            (repository("tests/grafana/frames.js"), self.post("query", body).json());
        serde_json::from_str(&output_of(Command::new("node").arg(script).arg(reply.to_string())))
            .unwrap()
    }
}

/// One field of each item of a list.
fn each(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}
