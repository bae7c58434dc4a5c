//! The built-in page.

use super::Routes;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new()
}
