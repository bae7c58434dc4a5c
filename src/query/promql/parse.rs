//! Parses a query with `promql-parser`, behind limits that keep that from exhausting the stack or panicking.

use std::sync::LazyLock;

use promql_parser::parser::value::ValueType;
use promql_parser::parser::{self, Expr, VectorSelector};
use regex::Regex;

use super::time::Steps;
use super::{Promql, Result, invalid};
use crate::query::QueryError;
use crate::query::error::quoted;

/// Room for a Grafana variable with a few thousand values selected.
const MAX_BYTES: usize = 128 << 10;
const MAX_NESTING: usize = 64;
/// Each operator may deepen the tree by one, without any parenthesis.
const MAX_OPERATORS: usize = 256;
/// Evaluating a level takes up to 15 KiB of stack in a debug build, if it is a function, and 7 KiB otherwise.
const MAX_DEPTH: usize = 128;
/// Compiling one cannot be interrupted.
const MAX_REGEXES: usize = 64;
/// About what the tree and its compiled expressions take for each byte of the text.
const BYTES_PER_BYTE: usize = 128;
/// How much of the parser's message an error repeats. It may quote the whole query.
const MESSAGE_CHARS: usize = 200;

/// A string, a comment, a number or duration, a word, an operator of two characters, or any other character.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let tokens = [
        r#""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`"#,
        r"#[^\r\n]*",
        r"[0-9.]+(?:[eE][+-])?[0-9A-Za-z]*",
        r"[A-Za-z_][A-Za-z0-9_:]*",
        r"[=!<>][=~]",
        r"[^ \t\r\n\x0c]",
    ];
    Regex::new(&format!("(?s){}", tokens.join("|"))).expect("the expression is valid")
});

/// An expression that is well typed, and uses only what can be evaluated.
pub struct Query {
    pub(super) expr: Expr,
}

impl Promql<'_> {
    /// Parses one of the request's queries or selectors. The limit on regular expressions is on them all.
    pub fn parse(&self, text: &str) -> Result<Query> {
        let (regexes, memory) = &mut *self.regexes.lock();
        *regexes += check_limits(text)?;
        if *regexes > MAX_REGEXES {
            return Err(too_large(format!("more than {MAX_REGEXES} regular expressions")));
        }
        memory.take();
        *memory = Some(self.budget().reserve_for_patterns(&vec!["=~"; *regexes])?);
        self.budget().hold(text.len() * BYTES_PER_BYTE)?;
        let expr = parser::parse(text).map_err(|message| {
            // The parser knows these two words, and does not say that it has no use for them.
            let mut tokens = TOKEN.find_iter(text).map(|found| found.as_str());
            if let Some(word) = tokens.find(|token| matches!(*token, "anchored" | "smoothed")) {
                return invalid(format!("the experimental modifier {word} is not supported"));
            }
            let message: String = message.chars().take(MESSAGE_CHARS).collect();
            invalid(format!("cannot parse {}: {message}", quoted(text)))
        })?;
        check_supported(&expr, 1)?;
        Ok(Query { expr })
    }
}

impl Query {
    /// An error if its type has no value for each of `steps`.
    pub fn check_type(&self, steps: Steps) -> Result<()> {
        match self.expr.value_type() {
            other @ (ValueType::Matrix | ValueType::String) if steps.step.is_some() => {
                Err(invalid(format!(
                    "a range query needs a scalar or an instant vector, not a {other}"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The selector that the query is, as `match[]` must be.
    pub(super) fn selector(&self) -> Result<&VectorSelector> {
        match &self.expr {
            Expr::VectorSelector(selector) => Ok(selector),
            _ => Err(invalid(r#"match[] must be a selector, such as api_login{region="eu"}"#)),
        }
    }
}

fn too_large(what: String) -> QueryError {
    QueryError::too_large(format!("the query has {what}"))
}

/// Gives the number of regular expressions in a text that is safe to parse.
fn check_limits(text: &str) -> Result<usize> {
    if text.len() > MAX_BYTES {
        return Err(too_large(format!("more than {MAX_BYTES} bytes")));
    }
    let (mut nesting, mut operators, mut regexes) = (0_usize, 0, 0);
    let (mut in_braces, mut in_brackets, mut follows_offset) = (false, false, false);
    for token in TOKEN.find_iter(text).map(|found| found.as_str()) {
        let is = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(token));
        match token {
            _ if token.starts_with('#') => continue,
            "(" => nesting += 1,
            ")" => nesting = nesting.saturating_sub(1),
            "{" | "}" => in_braces = token == "{",
            "=~" | "!~" => regexes += 1,
            _ if in_braces => {}
            "[" => (in_brackets, operators) = (true, operators + 1),
            "]" => in_brackets = false,
            "+" | "-" | "*" | "/" | "%" | "^" | "<" | ">" | "<=" | ">=" | "==" | "!=" => {
                operators += 1;
            }
            _ if is(&["and", "or", "unless", "atan2"]) => operators += 1,
            _ => check_duration(token, in_brackets || follows_offset)?,
        }
        follows_offset = is(&["offset"]) || follows_offset && is(&["+", "-"]);
        if nesting > MAX_NESTING {
            return Err(too_large(format!("more than {MAX_NESTING} levels of parentheses")));
        }
    }
    if operators > MAX_OPERATORS {
        return Err(too_large(format!("more than {MAX_OPERATORS} operators and ranges")));
    }
    Ok(regexes)
}

/// The parser panics on a duration of very many seconds, and reads a count of units beyond 32 bits as zero.
fn check_duration(token: &str, must_be_duration: bool) -> Result<()> {
    let is_too_long = match token.parse::<f64>() {
        Ok(seconds) => must_be_duration && !(0.0..=f64::from(u32::MAX)).contains(&seconds),
        Err(_)
            if token.starts_with(|c: char| c.is_ascii_digit()) && !token.contains(['x', 'X']) =>
        {
            let mut counts = token.split(|c: char| !c.is_ascii_digit());
            counts.any(|count| !count.is_empty() && count.parse::<u32>().is_err())
        }
        Err(_) => false,
    };
    if is_too_long {
        return Err(invalid(format!("the duration {} is out of range", quoted(token))));
    }
    Ok(())
}

/// Refuses what the parser takes beyond Prometheus's stable language, and a tree that is too deep.
fn check_supported(expr: &Expr, depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(too_large(format!("more than {MAX_DEPTH} operations inside one another")));
    }
    let has_or = |selector: &VectorSelector| !selector.matchers.or_matchers.is_empty();
    let unsupported = match expr {
        Expr::Call(call) if call.func.experimental => {
            Some(format!("the experimental function {}", call.func.name))
        }
        Expr::Binary(binary) => (binary.modifier.as_ref())
            .filter(|it| it.fill_values.lhs.is_some() || it.fill_values.rhs.is_some())
            .map(|_| "the experimental modifier fill".to_owned()),
        Expr::VectorSelector(selector) if has_or(selector) => Some("`or` in a selector".into()),
        Expr::MatrixSelector(matrix) if has_or(&matrix.vs) => Some("`or` in a selector".into()),
        _ => None,
    };
    match unsupported {
        Some(what) => Err(invalid(format!("{what} is not supported"))),
        None => operands(expr).into_iter().try_for_each(|it| check_supported(it, depth + 1)),
    }
}

/// The expressions directly inside `expr`.
pub fn operands(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::Aggregate(it) => it.param.iter().chain([&it.expr]).map(|it| &**it).collect(),
        Expr::Binary(it) => vec![&it.lhs, &it.rhs],
        Expr::Call(it) => it.args.args.iter().map(|it| &**it).collect(),
        Expr::Paren(it) => vec![&it.expr],
        Expr::Subquery(it) => vec![&it.expr],
        Expr::Unary(it) => vec![&it.expr],
        _ => Vec::new(),
    }
}

pub fn without_parentheses(mut expr: &Expr) -> &Expr {
    while let Expr::Paren(inner) = expr {
        expr = &inner.expr;
    }
    expr
}

/// The text of a string literal.
pub fn string(expr: &Expr) -> Result<&str> {
    match without_parentheses(expr) {
        Expr::StringLiteral(literal) => Ok(&literal.val),
        other => Err(invalid(format!("expected a string, got a {}", other.value_type()))),
    }
}
