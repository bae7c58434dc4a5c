//! The `--time-zone` of the commands that take a range.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::cli::client::say;
use crate::query::{QueryError, depends_on_zone, parse_zone};

/// A time zone, with a name that a server can read.
#[derive(Clone, Debug)]
pub struct Zone {
    pub name: String,
    pub rules: TimeZone,
}

impl Zone {
    /// From a name, an offset, or `local` for this machine's zone.
    pub fn parse(text: &str) -> Result<Self, QueryError> {
        let name = if text.eq_ignore_ascii_case("local") { local_name() } else { text.to_owned() };
        Ok(Self { rules: parse_zone(&name)?, name })
    }
}

/// A zone without a name goes by its present offset.
fn local_name() -> String {
    let local = TimeZone::system();
    let offset = || Timestamp::now().to_zoned_datetime(local.clone()).strftime("%:z").to_string();
    local.iana_name().map_or_else(offset, str::to_owned)
}

/// The zone of a request that names none. It is read in UTC, which matters only if this machine's
/// zone would give another answer. Then a note says so.
pub fn implied_zone(query: Option<&str>, times: [Option<&str>; 2], step: Option<&str>) -> TimeZone {
    let local = TimeZone::system();
    if !depends_on_zone(query, times, step, Timestamp::now().as_second(), &local) {
        return local;
    }
    say(format_args!(
        "note: times are in UTC, not in the local zone ({}): \
         choose with --time-zone local or --time-zone UTC",
        local_name()
    ));
    TimeZone::UTC
}
