//! What the operators take: turns a tree of calls into a checked pipeline.

use super::arguments::{
    Arguments, Moment, fraction, gives_results, grouping_keys, number, whole_number,
};
use super::arithmetic::Reduction;
use super::statistic::Statistic;
use super::syntax::{self, Node, Term};
use super::tree::{Expression, Fetch, Measure, Query, Rolling, Selection, Source};
use crate::query::steps::{Steps, parse_length};
use crate::query::{QueryError, Result, parse_duration, parse_time, parse_zone};

const MAX_ALIAS_BYTES: usize = 1024;

pub fn parse<'a>(text: &'a str, moment: Moment<'a>) -> Result<Query<'a>> {
    check(syntax::parse(text)?, moment)
}

/// Checks a tree of calls, whether it was parsed or built.
pub fn check<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Query<'a>> {
    if matches!(&node.term, Term::Call(call) if call.name == "search") {
        return Arguments::of(node, moment)?.read(Arguments::fetch).map(Query::Search);
    }
    let column = node.column;
    match expression(node, moment)? {
        Expression::Number(_) => Err(QueryError::invalid("the query has numbers but no series")
            .at(column)
            .advise(r#"fetch some, as in 100 * rate(fetch("api.*"))"#)),
        expression => Ok(Query::Results(expression)),
    }
}

fn expression<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Expression<'a>> {
    match node.term {
        Term::Word(word) if number(word).is_ok() => number(word).map(Expression::Number),
        Term::Arithmetic(first, operations) => {
            let (mut first, mut rest) = (expression(*first, moment)?, Vec::new());
            for (operation, operand) in operations {
                match (&mut first, expression(operand, moment)?) {
                    (Expression::Number(left), Expression::Number(right)) if rest.is_empty() => {
                        *left = operation.apply(*left, right);
                    }
                    (_, operand) => rest.push((operation, operand)),
                }
            }
            Ok(if rest.is_empty() { first } else { Expression::Arithmetic(first.into(), rest) })
        }
        _ if is_results(&node) => Arguments::of(node, moment)?.read(Arguments::expression),
        _ => windows(node, moment).map(Expression::Measure),
    }
}

fn is_results(node: &Node<'_>) -> bool {
    match &node.term {
        Term::Call(call) => {
            !matches!(call.name, "fetch" | "coalesce" | "combine" | "group" | "shift" | "rolling")
        }
        Term::Arithmetic(..) => true,
        Term::Text(_) | Term::Word(_) => false,
    }
}

/// Checks an operator that gives windows. The measure has no statistic yet.
pub fn windows<'a>(node: Node<'a>, moment: Moment<'a>) -> Result<Measure<'a>> {
    if let Term::Text(selector) = node.term {
        let fetch = Fetch { selector, column: node.column + 1, kind: None, from: None, to: None };
        return Ok(Measure::of(Source::Fetch(fetch)));
    }
    Arguments::of(node, moment)?.read(|call| match call.name {
        "fetch" => Ok(Measure::of(Source::Fetch(call.fetch()?))),
        "coalesce" => Ok(Measure::of(Source::Coalesce(call.unrolled_windows()?.into()))),
        "combine" => call.combine(),
        "group" => {
            let length = call.value("a bucket", parse_length)?;
            let zone = call.option("tz", parse_zone)?.unwrap_or_else(|| moment.zone.clone());
            let (steps, mut input) = (Steps::new(length, zone), call.windows()?);
            match &mut input.rolling {
                Some(rolling) => rolling.steps = Some(steps),
                None => input.source = Source::Group(steps, input.source.into()),
            }
            Ok(input)
        }
        "shift" => {
            let (seconds, input) = (call.value("a duration", parse_duration)?, call.windows()?);
            Ok(Measure { source: Source::Shift(seconds, input.source.into()), ..input })
        }
        "rolling" => {
            let length = call.value("a duration", parse_duration)?;
            let source = call.unrolled_windows()?;
            if source.parts().iter().any(|(part, _)| matches!(part, Source::Coalesce(_))) {
                return Err(
                    call.fault("rolling needs steps, but coalesce leaves none", call.column)
                );
            }
            Ok(Measure { rolling: Some(Rolling { length, steps: None }), ..Measure::of(source) })
        }
        name => Err(gives_results(name, call.column)),
    })
}

impl<'a> Arguments<'a> {
    /// Reads a call that gives results.
    fn expression(&mut self) -> Result<Expression<'a>> {
        let reduction = Reduction::ALL.into_iter().find(|reduction| reduction.name() == self.name);
        if let Some(reduction) =
            reduction.filter(|_| self.arguments.front().is_some_and(is_results))
        {
            let input = self.results()?;
            let keys = self.option("by", grouping_keys)?.unwrap_or_default();
            return Ok(Expression::Across(reduction, input.into(), keys));
        }
        Ok(match self.name {
            "above" => match (self.results()?, self.value("a threshold", number)?) {
                (Expression::Measure(input), threshold) if input.above.is_none() => {
                    Expression::Measure(Measure { above: Some(threshold), ..input })
                }
                (input, threshold) => Expression::Select(Selection::Above(threshold), input.into()),
            },
            "below" => {
                let input = self.results()?.into();
                Expression::Select(Selection::Below(self.value("a threshold", number)?), input)
            }
            "top" | "bottom" => {
                let count = self.value("how many series to keep", whole_number)?;
                let selection = if self.name == "top" { Selection::Top } else { Selection::Bottom };
                Expression::Select(selection(count), self.results()?.into())
            }
            "alias" => Expression::Alias(self.series()?.into(), self.value("a name", template)?),
            "search" => return Err(self.fault("search gives names, not windows", self.column)),
            name => {
                let measure = self.windows()?.with(self.statistic()?);
                if reduction.is_some() && self.option("by", Ok)?.is_some() {
                    return Err(QueryError::invalid(format!("{name} of windows has no by"))
                        .at(self.column)
                        .advise(format!(r#"write {name}(combine(x, by="region"))"#)));
                }
                Expression::Measure(measure)
            }
        })
    }

    fn windows(&mut self) -> Result<Measure<'a>> {
        match self.next("series")? {
            Node { column, term: Term::Word(word) } if number(word).is_ok() => {
                Err(self.needs("series", column))
            }
            node => windows(node, self.moment),
        }
    }

    /// Reads windows that the call merges over time. Those of a `rolling` share their values.
    fn unrolled_windows(&mut self) -> Result<Source<'a>> {
        let input = self.windows()?;
        if input.rolling.is_some() {
            let cause = format!("{} of a rolling would count values many times", self.name);
            return Err(QueryError::invalid(cause).at(self.column).advise("leave one of them out"));
        }
        Ok(input.source)
    }

    fn combine(&mut self) -> Result<Measure<'a>> {
        let Measure { source, rolling, .. } = self.windows()?;
        let mut inputs = vec![source];
        while !self.arguments.is_empty() {
            let input = self.windows()?;
            match (&rolling, input.rolling) {
                (None, None) => {}
                (Some(Rolling { length, steps: None }), Some(other))
                    if *length == other.length && other.steps.is_none() => {}
                _ => {
                    return Err(QueryError::invalid("combine's inputs differ in their rolling")
                        .at(self.column)
                        .advise(r#"combine first, as in rolling("5m", combine(x, y))"#));
                }
            }
            inputs.push(input.source);
        }
        let keys = self.option("by", grouping_keys)?.unwrap_or_default();
        Ok(Measure { rolling, ..Measure::of(Source::Combine(inputs, keys)) })
    }

    /// Reads results, or windows that then get their usual statistic.
    fn series(&mut self) -> Result<Expression<'a>> {
        let node = self.next("series")?;
        let column = node.column;
        match expression(node, self.moment)? {
            Expression::Number(_) => Err(self.needs("series", column)),
            series => Ok(series),
        }
    }

    fn results(&mut self) -> Result<Expression<'a>> {
        let (column, is_word) = match self.arguments.front() {
            Some(node) => (node.column, matches!(node.term, Term::Word(_))),
            None => (self.end, true),
        };
        match (!is_word).then(|| self.series()).transpose()? {
            None | Some(Expression::Measure(Measure { statistic: None, .. })) => {
                Err(self.needs("a statistic", column))
            }
            Some(results) => Ok(results),
        }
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
            name => Statistic::plain(name).ok_or_else(|| self.needs("results", self.column))?,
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

fn template(text: &str) -> Result<&str> {
    if text.len() > MAX_ALIAS_BYTES {
        return Err(QueryError::too_large(format!(
            "an alias is limited to {MAX_ALIAS_BYTES} bytes"
        )));
    }
    Ok(text)
}
