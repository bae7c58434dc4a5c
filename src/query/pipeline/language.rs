//! What the operators take: turns a tree of calls into a checked pipeline.

use std::collections::VecDeque;

use jiff::tz::TimeZone;

use super::statistic::Statistic;
use super::syntax::{self, Named, Node, Term};
use crate::base::Seconds;
use crate::model::{MetricType, Selector};
use crate::query::error::quoted;
use crate::query::steps::{Steps, parse_length};
use crate::query::{QueryError, Result, parse_duration, parse_time, parse_zone};

/// The most quantiles, ranks or edges in one call.
const MAX_NUMBERS: usize = 1000;
const MAX_GROUPING_KEYS: usize = 16;

/// Every operator, as an error shows it.
const USAGES: [&str; 21] = [
    r#"fetch("api.*;region=us" [, from [, to]] [, type="timer"])"#,
    "coalesce(x)",
    r#"combine(x, … [, by="region"])"#,
    r#"group("hours", x [, tz="Europe/Paris"])"#,
    r#"shift("1d", x)"#,
    "quantile(x, 0.5, 0.99)",
    "count(x)",
    "sum(x)",
    "mean(x)",
    "min(x)",
    "max(x)",
    "stddev(x)",
    "rate(x)",
    "last(x)",
    "unique(x)",
    "rank(x, 250)",
    "histogram(x, 10, 100)",
    "trimmed_mean(x, 0.05, 0.95)",
    "above(quantile(x, 0.99), 250)",
    "top(5, quantile(x, 0.99))",
    r#"search("api.*" [, from [, to]] [, type="timer"])"#,
];

/// What other query languages call our operators.
const SYNONYMS: [(&str, &str); 8] = [
    ("avg", "mean"),
    ("average", "mean"),
    ("percentile", "quantile"),
    ("median", "quantile"),
    ("merge", "combine"),
    ("summarize", "group"),
    ("timeshift", "shift"),
    ("distinct", "unique"),
];

pub enum Query<'a> {
    Search(Fetch<'a>),
    Measure(Measure<'a>),
}

/// A source, a statistic of its windows, and which series to keep.
///
/// `above` and `top` both judge a series by its highest value, so their order does not matter.
pub struct Measure<'a> {
    pub source: Source<'a>,
    /// `None` gives each type of series its usual statistic.
    pub statistic: Option<Statistic>,
    pub above: Option<f64>,
    pub top: Option<usize>,
}

impl<'a> Measure<'a> {
    fn new(source: Source<'a>, statistic: Option<Statistic>) -> Self {
        Self { source, statistic, above: None, top: None }
    }

    pub fn quantiles(source: Source<'a>, fractions: Vec<f64>) -> Self {
        Self::new(source, Some(Statistic::Quantiles(fractions)))
    }
}

/// An operator that gives windows.
pub enum Source<'a> {
    Fetch(Fetch<'a>),
    Coalesce(Box<Self>),
    Combine(Vec<Self>, Vec<GroupingKey<'a>>),
    Group(Steps, Box<Self>),
    Shift(Seconds, Box<Self>),
}

pub struct Fetch<'a> {
    pub selector: &'a str,
    /// The column of the selector's first character.
    pub column: usize,
    pub kind: Option<MetricType>,
    pub from: Option<Seconds>,
    pub to: Option<Seconds>,
}

/// What `combine` keeps apart.
#[derive(Clone, Copy)]
pub enum GroupingKey<'a> {
    Tag(&'a str),
    /// A segment of the name, counted from 0, or from the end if negative.
    Segment(isize),
}

impl Fetch<'_> {
    /// Compiles the selector. That can be large, so the planner holds only one at a time.
    pub fn compile(&self) -> Result<Selector> {
        let selector = self.selector.parse::<Selector>().map_err(|error| {
            let before = self.selector.char_indices().take_while(|&(at, _)| at < error.offset);
            let column = self.column + before.count();
            QueryError::from(error).at(column)
        })?;
        Ok(Selector { kind: self.kind, ..selector })
    }
}

/// When and where a query is asked.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    /// What relative times count from.
    pub now: Seconds,
    /// For times without an offset, and for a `group` without `tz`.
    pub zone: &'a TimeZone,
}

pub fn parse<'a>(text: &'a str, moment: Moment<'a>) -> Result<Query<'a>> {
    check(syntax::parse(text)?, moment)
}

/// Checks a tree of calls, whether it was parsed or built.
pub fn check<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Query<'a>> {
    if matches!(&node.term, Term::Call(call) if call.name == "search") {
        return Arguments::of(node, moment)?.read(Arguments::fetch).map(Query::Search);
    }
    measure(node, moment).map(Query::Measure)
}

fn measure<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Measure<'a>> {
    if !matches!(&node.term, Term::Call(call) if !gives_windows(call.name)) {
        return Ok(Measure::new(source(node, moment)?, None));
    }
    Arguments::of(node, moment)?.read(|call| match call.name {
        "above" => {
            let inner = call.measure()?;
            let threshold = call.value("a threshold", number)?;
            Ok(Measure { above: Some(threshold.max(inner.above.unwrap_or(threshold))), ..inner })
        }
        "top" => {
            let count = call.value("how many series to keep", whole_number)?;
            let inner = call.measure()?;
            Ok(Measure { top: Some(count.min(inner.top.unwrap_or(count))), ..inner })
        }
        "search" => Err(call.fault("search gives names, not windows", call.column)),
        _ => Ok(Measure::new(call.source()?, Some(call.statistic()?))),
    })
}

fn gives_windows(operator: &str) -> bool {
    matches!(operator, "fetch" | "coalesce" | "combine" | "group" | "shift")
}

pub fn source<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Source<'a>> {
    if let Term::Text(selector) = node.term {
        let fetch = Fetch { selector, column: node.column + 1, kind: None, from: None, to: None };
        return Ok(Source::Fetch(fetch));
    }
    Arguments::of(node, moment)?.read(|call| match call.name {
        "fetch" => call.fetch().map(Source::Fetch),
        "coalesce" => Ok(Source::Coalesce(call.source()?.into())),
        "combine" => {
            let mut inputs = vec![call.source()?];
            while !call.arguments.is_empty() {
                inputs.push(call.source()?);
            }
            Ok(Source::Combine(inputs, call.option("by", grouping_keys)?.unwrap_or_default()))
        }
        "group" => {
            let length = call.value("a bucket", parse_length)?;
            let zone = call.option("tz", parse_zone)?.unwrap_or_else(|| moment.zone.clone());
            Ok(Source::Group(Steps::new(length, zone), call.source()?.into()))
        }
        "shift" => {
            let seconds = call.value("a duration", parse_duration)?;
            Ok(Source::Shift(seconds, call.source()?.into()))
        }
        name => Err(QueryError::invalid(format!("{name} gives results, but windows are needed"))
            .at(call.column)
            .advise(r#"merge first, as in quantile(group("hours", fetch("api.*")), 0.99)"#)),
    })
}

/// What is left to read of one call.
struct Arguments<'a> {
    name: &'a str,
    usage: &'static str,
    column: usize,
    end: usize,
    arguments: VecDeque<Node<'a>>,
    options: Vec<Named<'a>>,
    moment: Moment<'a>,
}

impl<'a> Arguments<'a> {
    fn of(Node { column, term }: Node<'a>, moment: Moment<'a>) -> Result<Self> {
        let syntax::Call { name, arguments, options, end } = match term {
            Term::Call(call) => call,
            Term::Word(word) | Term::Text(word) => {
                let cause = format!("expected an operator but found {}", quoted(word));
                let advice = r#"series are fetched in quotes, as in fetch("api.*")"#;
                return Err(QueryError::invalid(cause).at(column).advise(advice));
            }
        };
        let usage = USAGES.into_iter().find(|usage| operator_of(usage) == name);
        let usage = usage.ok_or_else(|| unknown_operator(name).at(column))?;
        Ok(Self { name, usage, column, end, arguments: arguments.into(), options, moment })
    }

    /// Runs `read`, which must use up the call.
    fn read<T>(mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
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

    fn fault(&self, cause: impl Into<String>, column: usize) -> QueryError {
        QueryError::invalid(cause).at(column).advise(format!("write {}", self.usage))
    }

    fn needs(&self, what: &str, column: usize) -> QueryError {
        self.fault(format!("{} needs {what}", self.name), column)
    }

    fn next(&mut self, what: &str) -> Result<Node<'a>> {
        self.arguments.pop_front().ok_or_else(|| self.needs(what, self.end))
    }

    fn source(&mut self) -> Result<Source<'a>> {
        match self.next("series")? {
            Node { column, term: Term::Word(word) } if number(word).is_ok() => {
                Err(self.needs("series", column))
            }
            node => source(node, self.moment),
        }
    }

    fn measure(&mut self) -> Result<Measure<'a>> {
        let node = self.next("a statistic")?;
        let column = node.column;
        let inner = matches!(node.term, Term::Call(_)).then(|| measure(node, self.moment));
        (inner.transpose()?.filter(|inner| inner.statistic.is_some()))
            .ok_or_else(|| self.needs("a statistic", column))
    }

    fn value<T>(&mut self, what: &str, parse: impl Parse<'a, T>) -> Result<T> {
        let node = self.next(what)?;
        self.literal(node, what, parse)
    }

    fn optional<T>(&mut self, what: &str, parse: impl Parse<'a, T>) -> Result<Option<T>> {
        self.arguments.pop_front().map(|node| self.literal(node, what, parse)).transpose()
    }

    fn option<T>(&mut self, name: &str, parse: impl Parse<'a, T>) -> Result<Option<T>> {
        let position = self.options.iter().position(|option| option.name == name);
        let node = position.map(|position| self.options.remove(position).value);
        node.map(|node| self.literal(node, &format!("a value for {name}"), parse)).transpose()
    }

    fn literal<T>(&self, node: Node<'a>, what: &str, parse: impl Parse<'a, T>) -> Result<T> {
        match node.term {
            Term::Text(text) | Term::Word(text) => parse(text).map_err(|e| e.at(node.column)),
            Term::Call(_) => Err(self.needs(what, node.column)),
        }
    }

    /// Reads one or more numbers, up to the end of the call.
    fn numbers(&mut self, what: &str, parse: impl Parse<'a, f64>) -> Result<Vec<f64>> {
        if let Some(extra) = self.arguments.get(MAX_NUMBERS) {
            let cause = format!("{} is limited to {MAX_NUMBERS} numbers", self.name);
            return Err(QueryError::too_large(cause).at(extra.column));
        }
        (0..self.arguments.len().max(1)).map(|_| self.value(what, parse)).collect()
    }

    fn fetch(&mut self) -> Result<Fetch<'a>> {
        let what = "a pattern in quotes";
        let Node { column, term } = self.next(what)?;
        let Term::Text(selector) = term else {
            return Err(self.needs(what, column));
        };
        let Moment { now, zone } = self.moment;
        let mut time = |name| match self.optional("a time", |text| parse_time(text, now, zone))? {
            None => self.option(name, |text| parse_time(text, now, zone)),
            time => Ok(time),
        };
        let (from, to) = (time("from")?, time("to")?);
        if from.zip(to).is_some_and(|(from, to)| from > to) {
            return Err(self.fault("from is after to", self.column));
        }
        let kind = self.option("type", |text: &str| text.parse().map_err(QueryError::invalid))?;
        Ok(Fetch { selector, column: column + 1, kind, from, to })
    }

    fn statistic(&mut self) -> Result<Statistic> {
        let column = self.arguments.front().map_or(self.end, |first| first.column);
        let statistic = match self.name {
            "quantile" => Statistic::Quantiles(self.numbers("a share", fraction)?),
            "rank" => Statistic::Ranks(self.numbers("a value", number)?),
            "histogram" => Statistic::Histogram(self.numbers("an edge", number)?),
            "trimmed_mean" => {
                let what = "two shares";
                Statistic::TrimmedMean(self.value(what, fraction)?, self.value(what, fraction)?)
            }
            name => Statistic::plain(name).ok_or_else(|| unknown_operator(name))?,
        };
        match &statistic {
            Statistic::Histogram(edges) if !edges.is_sorted_by(|a, b| a < b) => {
                Err(self.needs("edges in rising order", column))
            }
            Statistic::TrimmedMean(low, high) if low >= high => {
                Err(self.needs("the lower share first", column))
            }
            _ => Ok(statistic),
        }
    }
}

/// Reads the text of one argument.
trait Parse<'a, T>: Fn(&'a str) -> Result<T> + Copy {}

impl<'a, T, F: Fn(&'a str) -> Result<T> + Copy> Parse<'a, T> for F {}

fn number(text: &str) -> Result<f64> {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    // Adding zero turns -0 into 0.
    (number.map(|number| number + 0.0))
        .ok_or_else(|| QueryError::invalid(format!("{} is not a number", quoted(text))))
}

fn whole_number(text: &str) -> Result<usize> {
    (text.trim().parse().ok().filter(|&count| count > 0))
        .ok_or_else(|| QueryError::invalid(format!("{} is not a count from 1", quoted(text))))
}

fn fraction(text: &str) -> Result<f64> {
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

fn grouping_keys(text: &str) -> Result<Vec<GroupingKey<'_>>> {
    let keys: Vec<_> = text.split(',').map(str::trim).collect();
    if keys.contains(&"") || keys.len() > MAX_GROUPING_KEYS {
        let cause = format!("by needs 1 to {MAX_GROUPING_KEYS} tag keys or segment numbers");
        return Err(QueryError::invalid(cause).advise(r#"write by="region,env" or by=1"#));
    }
    let keys = keys.into_iter();
    Ok(keys.map(|key| key.parse().map_or(GroupingKey::Tag(key), GroupingKey::Segment)).collect())
}

fn operator_of(usage: &str) -> &str {
    usage.split_once('(').map_or(usage, |(name, _)| name)
}

fn unknown_operator(name: &str) -> QueryError {
    let typed: String = name.chars().take(32).collect::<String>().to_lowercase();
    let spellings = USAGES.into_iter().map(operator_of).map(|name| (name, name)).chain(SYNONYMS);
    let nearest = spellings
        .min_by_key(|(spelling, _)| strsim::damerau_levenshtein(spelling, &typed))
        .map_or("fetch", |(_, operator)| operator);
    QueryError::invalid(format!("unknown operator {}", quoted(name)))
        .advise(format!("did you mean {nearest}?"))
}
