//! The buffer of a reply, in any language, which counts as the queries' memory.

use std::io::{self, Write};

use serde::Serialize;

use super::{Budget, QueryContext, QueryError, QueryFault, Reservation, Result};

const LEAST_GROWTH: usize = 4096;

/// The bytes of a reply, which count as the queries' memory until they have been sent.
pub struct Rendered {
    bytes: Vec<u8>,
    memory: Reservation,
}

impl QueryContext<'_> {
    /// `value` as the body of a reply.
    pub fn json(&self, value: &impl Serialize) -> Result<Rendered> {
        render(&self.budget, |out| write_json(out, value))
    }
}

impl AsRef<[u8]> for Rendered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) fn render(
    budget: &Budget,
    write: impl FnOnce(&mut Metered<'_>) -> io::Result<()>,
) -> Result<Rendered> {
    let rendered = Rendered { bytes: Vec::new(), memory: budget.reserve(0)? };
    let mut out = Metered { rendered, budget };
    write(&mut out).map_err(|error| {
        error
            .downcast()
            .unwrap_or_else(|error| QueryError::new(QueryFault::Store, error.to_string()))
    })?;
    Ok(out.rendered)
}

/// A buffer that asks the budget each time that it grows.
pub(super) struct Metered<'a> {
    rendered: Rendered,
    pub budget: &'a Budget,
}

impl Metered<'_> {
    #[cold]
    fn grow(&mut self, wanted: usize) -> Result<()> {
        let Rendered { bytes, memory } = &mut self.rendered;
        let growth = wanted.max(bytes.capacity() / 2).max(LEAST_GROWTH);
        self.budget.check()?;
        memory.grow(growth)?;
        bytes.reserve_exact(bytes.capacity() - bytes.len() + growth);
        Ok(())
    }
}

impl Write for Metered<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_all(data).map(|()| data.len())
    }

    #[inline]
    fn write_all(&mut self, data: &[u8]) -> io::Result<()> {
        if self.rendered.bytes.capacity() - self.rendered.bytes.len() < data.len() {
            self.grow(data.len()).map_err(io::Error::other)?;
        }
        self.rendered.bytes.extend_from_slice(data);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn write_json(out: &mut Metered<'_>, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}
