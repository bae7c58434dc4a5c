//! The routes of Grafana's JSON datasources.

use super::Routes;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new()
}
