//! Reads the arguments of one call, and says what is wrong with them.

use std::collections::VecDeque;

use jiff::tz::TimeZone;

use super::syntax::{self, Named, Node, Term};
use super::tree::GroupingKey;
use super::usage::usage_of;
use crate::base::Seconds;
use crate::query::error::quoted;
use crate::query::{QueryError, Result};

/// The most quantiles, ranks or edges in one call.
const MAX_NUMBERS: usize = 1000;
const MAX_GROUPING_KEYS: usize = 16;

/// When and where a query is asked.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    /// What relative times count from.
    pub now: Seconds,
    /// For times without an offset, and for a `group` without `tz`.
    pub zone: &'a TimeZone,
}

/// What is left to read of one call.
pub struct Arguments<'a> {
    pub name: &'a str,
    usage: &'static str,
    pub column: usize,
    pub end: usize,
    pub arguments: VecDeque<Node<'a>>,
    options: Vec<Named<'a>>,
    pub moment: Moment<'a>,
}

impl<'a> Arguments<'a> {
    pub fn of(Node { column, term }: Node<'a>, moment: Moment<'a>) -> Result<Self> {
        let syntax::Call { name, arguments, options, end } = match term {
            Term::Call(call) => call,
            Term::Word(word) | Term::Text(word) => {
                let cause = format!("expected an operator but found {}", quoted(word));
                let advice = r#"series are fetched in quotes, as in fetch("api.*")"#;
                return Err(QueryError::invalid(cause).at(column).advise(advice));
            }
            Term::Arithmetic(..) => return Err(gives_results("arithmetic", column)),
        };
        let usage = usage_of(name).map_err(|error| error.at(column))?;
        Ok(Self { name, usage, column, end, arguments: arguments.into(), options, moment })
    }

    /// Runs `read`, which must use up the call.
    pub fn read<T>(mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let value = read(&mut self)?;
        match (self.arguments.front(), self.options.first()) {
            (Some(extra), _) => {
                Err(self.fault(format!("{} has an argument too many", self.name), extra.column))
            }
            (None, Some(Named { column, name, .. })) => {
                Err(self.fault(format!("unknown or repeated option {}", quoted(name)), *column))
            }
            (None, None) => Ok(value),
        }
    }

    pub fn fault(&self, cause: impl Into<String>, column: usize) -> QueryError {
        QueryError::invalid(cause).at(column).advise(format!("write {}", self.usage))
    }

    pub fn needs(&self, what: &str, column: usize) -> QueryError {
        self.fault(format!("{} needs {what}", self.name), column)
    }

    pub fn next(&mut self, what: &str) -> Result<Node<'a>> {
        self.arguments.pop_front().ok_or_else(|| self.needs(what, self.end))
    }

    pub fn value<T>(&mut self, what: &str, parse: impl Parse<'a, T>) -> Result<T> {
        let node = self.next(what)?;
        self.literal(node, what, parse)
    }

    pub fn optional<T>(&mut self, what: &str, parse: impl Parse<'a, T>) -> Result<Option<T>> {
        self.arguments.pop_front().map(|node| self.literal(node, what, parse)).transpose()
    }

    pub fn option<T>(&mut self, name: &str, parse: impl Parse<'a, T>) -> Result<Option<T>> {
        let position = self.options.iter().position(|option| option.name == name);
        let node = position.map(|position| self.options.remove(position).value);
        node.map(|node| self.literal(node, &format!("a value for {name}"), parse)).transpose()
    }

    fn literal<T>(&self, node: Node<'a>, what: &str, parse: impl Parse<'a, T>) -> Result<T> {
        match node.term {
            Term::Text(text) | Term::Word(text) => parse(text).map_err(|e| e.at(node.column)),
            Term::Call(_) | Term::Arithmetic(..) => Err(self.needs(what, node.column)),
        }
    }

    /// Reads one or more numbers, up to the end of the call.
    pub fn numbers(&mut self, what: &str, parse: impl Parse<'a, f64>) -> Result<Vec<f64>> {
        if let Some(extra) = self.arguments.get(MAX_NUMBERS) {
            let cause = format!("{} is limited to {MAX_NUMBERS} numbers", self.name);
            return Err(QueryError::too_large(cause).at(extra.column));
        }
        (0..self.arguments.len().max(1)).map(|_| self.value(what, parse)).collect()
    }
}

/// Reads the text of one argument.
pub trait Parse<'a, T>: Fn(&'a str) -> Result<T> + Copy {}

impl<'a, T, F: Fn(&'a str) -> Result<T> + Copy> Parse<'a, T> for F {}

pub fn number(text: &str) -> Result<f64> {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    // Adding zero turns -0 into 0.
    (number.map(|number| number + 0.0))
        .ok_or_else(|| QueryError::invalid(format!("{} is not a number", quoted(text))))
}

pub fn whole_number(text: &str) -> Result<usize> {
    (text.trim().parse().ok().filter(|&count| count > 0))
        .ok_or_else(|| QueryError::invalid(format!("{} is not a count from 1", quoted(text))))
}

pub fn fraction(text: &str) -> Result<f64> {
    Some(number(text)?).filter(|fraction| (0.0..=1.0).contains(fraction)).ok_or_else(|| {
        QueryError::invalid(format!("{} is not a share from 0 to 1", quoted(text)))
            .advise("the 99th percentile is 0.99")
    })
}

/// Reads percentiles such as `99.9` or `p50` as fractions from 0 to 1.
pub fn fractions_of<'a>(percents: impl Iterator<Item = &'a str> + Clone) -> Result<Vec<f64>> {
    if percents.clone().count() > MAX_NUMBERS {
        return Err(QueryError::too_large(format!("more than {MAX_NUMBERS} percentiles")));
    }
    let read = |text: &str| {
        // Moving the decimal point in the text gives the very number that `quantile` would read.
        fraction(&format!("{}e-2", text.trim().trim_start_matches('p'))).map_err(|_| {
            QueryError::invalid(format!("{} is not a percentile from 0 to 100", quoted(text)))
        })
    };
    percents.map(read).collect()
}

pub fn grouping_keys(text: &str) -> Result<Vec<GroupingKey<'_>>> {
    let keys: Vec<_> = text.split(',').map(str::trim).collect();
    if keys.contains(&"") || keys.len() > MAX_GROUPING_KEYS {
        let cause = format!("by needs 1 to {MAX_GROUPING_KEYS} tag keys or segment numbers");
        return Err(QueryError::invalid(cause).advise(r#"write by="region,env" or by=1"#));
    }
    Ok(keys.into_iter().map(GroupingKey::named).collect())
}

/// The error for results where windows are needed.
pub fn gives_results(operator: &str, column: usize) -> QueryError {
    QueryError::invalid(format!("{operator} gives results, but windows are needed"))
        .at(column)
        .advise(r#"merge first, as in quantile(group("hours", fetch("api.*")), 0.99)"#)
}
