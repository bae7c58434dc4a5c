//! The native query routes.

use super::Routes;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new()
}
