//! The routes under `/api/v1`, and those for probes.

pub mod admin;
pub mod delivery;
pub mod diff;
pub mod events;
pub mod inventory;
pub mod query;
pub mod status;
pub mod transfer;
pub mod write;
