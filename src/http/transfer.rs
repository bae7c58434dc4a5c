//! Export and import of summaries.

use super::Routes;

/// Routes that need read access.
pub fn read_routes() -> Routes {
    Routes::new()
}

/// Routes that need write access.
pub fn write_routes() -> Routes {
    Routes::new()
}
