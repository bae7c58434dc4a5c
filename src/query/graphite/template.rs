//! `template(a.$host.$1, "cpu", host="web1")`, which fills in the variables of paths.

use std::collections::BTreeMap;

use super::target::{Expression, Invocation, MAX_TARGET_BYTES};
use super::{Result, invalid};

/// The name of the call. Graphite counts it as syntax, so `/functions` does not list it.
pub const TEMPLATE: &str = "template";
const MAX_VARIABLES: usize = 128;

/// The first argument of `call`, filled in from the others. The request's `variables` beat those.
pub fn fill(call: &Invocation, variables: &[(&str, &str)]) -> Result<Expression> {
    let (body, numbered) =
        call.positional.split_first().ok_or_else(|| invalid("template needs a target"))?;
    let named = call.named.iter().map(|(name, value)| (name.clone(), value));
    let mut values = BTreeMap::new();
    for (name, value) in named.chain((1_usize..).map(|n| n.to_string()).zip(numbered)) {
        let wrong = || invalid("the values of a template must be strings or numbers");
        values.insert(name, value.label().ok_or_else(wrong)?);
    }
    values.extend(variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())));
    if values.len() > MAX_VARIABLES {
        return Err(invalid(format!("a template is limited to {MAX_VARIABLES} variables")));
    }
    let mut filled = body.clone();
    Filler { values, added_bytes: 0 }.fill(&mut filled)?;
    Ok(filled)
}

struct Filler {
    values: BTreeMap<String, String>,
    added_bytes: usize,
}

impl Filler {
    fn fill(&mut self, expression: &mut Expression) -> Result<()> {
        match expression {
            Expression::Call(call) if call.name != TEMPLATE => {
                let named = call.named.iter_mut().map(|named| &mut named.1);
                for argument in call.positional.iter_mut().chain(named) {
                    self.fill(argument)?;
                }
            }
            Expression::Path(path) if path.contains('$') => {
                let filled = self.filled(path)?;
                *expression = Expression::literal(&filled).unwrap_or(Expression::Path(filled));
            }
            _ => {}
        }
        Ok(())
    }

    fn filled(&mut self, path: &str) -> Result<String> {
        let mut pieces = path.split('$');
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            // Of the names that start the piece, the longest sorts last.
            match self.values.iter().rfind(|(name, _)| piece.starts_with(name.as_str())) {
                Some((name, value)) => {
                    self.added_bytes += value.len();
                    filled.extend([value.as_str(), &piece[name.len()..]]);
                }
                None => filled.extend(["$", piece]),
            }
            if self.added_bytes > MAX_TARGET_BYTES {
                return Err(invalid(format!("a template may add {MAX_TARGET_BYTES} bytes")));
            }
        }
        Ok(filled)
    }
}
