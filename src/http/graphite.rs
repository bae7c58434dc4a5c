//! The routes of Graphite's HTTP API.

use super::Routes;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new()
}
