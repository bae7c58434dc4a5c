//! A checked pipeline.

use super::arithmetic::{Operation, Reduction};
use super::statistic::Statistic;
use crate::base::Seconds;
use crate::model::{MetricType, Selector};
use crate::query::steps::Steps;
use crate::query::{QueryError, Result};

pub enum Query<'a> {
    Search(Fetch<'a>),
    Results(Expression<'a>),
}

/// An operator that gives results.
pub enum Expression<'a> {
    Number(f64),
    Measure(Measure<'a>),
    /// Operations of one precedence, from left to right. As a list, a long sum takes no stack.
    Arithmetic(Box<Self>, Vec<(Operation, Self)>),
    Across(Reduction, Box<Self>, Vec<GroupingKey<'a>>),
    Select(Selection, Box<Self>),
    Alias(Box<Self>, &'a str),
}

impl<'a> Expression<'a> {
    /// Whether it makes one point from those of several series.
    pub fn joins_points(&self) -> bool {
        match self {
            Self::Number(_) | Self::Measure(_) => false,
            Self::Across(..) => true,
            Self::Arithmetic(first, rest) => {
                self.measures().len() > 1
                    || first.joins_points()
                    || rest.iter().any(|(_, operand)| operand.joins_points())
            }
            Self::Select(_, input) | Self::Alias(input, _) => input.joins_points(),
        }
    }

    /// Its statistics, in the order written.
    pub fn measures(&self) -> Vec<&Measure<'a>> {
        match self {
            Self::Number(_) => Vec::new(),
            Self::Measure(measure) => vec![measure],
            Self::Arithmetic(first, rest) => {
                let rest = rest.iter().flat_map(|(_, operand)| operand.measures());
                first.measures().into_iter().chain(rest).collect()
            }
            Self::Across(_, input, _) | Self::Select(_, input) | Self::Alias(input, _) => {
                input.measures()
            }
        }
    }
}

/// Which series to keep.
#[derive(Clone, Copy)]
pub enum Selection {
    Above(f64),
    Below(f64),
    Top(usize),
    Bottom(usize),
}

/// A statistic of windows.
#[derive(Clone)]
pub struct Measure<'a> {
    pub source: Source<'a>,
    /// A `rolling` gives the same whether it is inside or outside `shift` and `combine`, so it is always applied last.
    pub rolling: Option<Rolling>,
    /// `None` gives each type of series its usual statistic.
    pub statistic: Option<Statistic>,
    /// The threshold of an `above` around it, which a sketch can often test without computing the statistic.
    pub above: Option<f64>,
}

impl<'a> Measure<'a> {
    /// The usual statistics of `source`.
    pub fn of(source: Source<'a>) -> Self {
        Self { source, rolling: None, statistic: None, above: None }
    }

    pub fn with(self, statistic: Statistic) -> Self {
        Self { statistic: Some(statistic), ..self }
    }

    /// Whether it has steps of its own, which beat the request's.
    pub fn sets_resolution(&self) -> bool {
        self.source.sets_resolution() || self.rolling.as_ref().is_some_and(|it| it.steps.is_some())
    }
}

impl<'a> From<Measure<'a>> for Query<'a> {
    fn from(measure: Measure<'a>) -> Self {
        Self::Results(Expression::Measure(measure))
    }
}

#[derive(Clone)]
pub struct Rolling {
    pub length: Seconds,
    /// Those of a `group` around it.
    pub steps: Option<Steps>,
}

/// An operator that gives windows.
#[derive(Clone)]
pub enum Source<'a> {
    Fetch(Fetch<'a>),
    Coalesce(Box<Self>),
    Combine(Vec<Self>, Vec<GroupingKey<'a>>),
    Group(Steps, Box<Self>),
    Shift(Seconds, Box<Self>),
}

impl<'a> Source<'a> {
    /// It and all the operators inside it, in the order written, each with the total of the shifts above it.
    pub fn parts(&self) -> Vec<(&Self, Seconds)> {
        let (mut parts, mut unvisited) = (Vec::new(), vec![(self, 0)]);
        while let Some((part, shifted)) = unvisited.pop() {
            parts.push((part, shifted));
            match part {
                Self::Fetch(_) => {}
                Self::Coalesce(input) | Self::Group(_, input) => unvisited.push((input, shifted)),
                Self::Shift(seconds, input) => unvisited.push((input, shifted + seconds)),
                Self::Combine(inputs, _) => {
                    unvisited.extend(inputs.iter().rev().map(|input| (input, shifted)))
                }
            }
        }
        parts
    }

    /// The fetches among its [`Self::parts`].
    pub fn fetches(&self) -> impl Iterator<Item = (&Fetch<'a>, Seconds)> {
        self.parts().into_iter().filter_map(|(part, shifted)| match part {
            Self::Fetch(fetch) => Some((fetch, shifted)),
            _ => None,
        })
    }

    /// Whether every window goes through a `group` or `coalesce`, which then beats the request's step.
    pub fn sets_resolution(&self) -> bool {
        match self {
            Self::Fetch(_) => false,
            Self::Coalesce(_) | Self::Group(..) => true,
            Self::Shift(_, input) => input.sets_resolution(),
            Self::Combine(inputs, _) => inputs.iter().all(Self::sets_resolution),
        }
    }

    /// Whether each of its windows stands for the whole range.
    pub fn is_coalesced(&self) -> bool {
        match self {
            Self::Coalesce(_) => true,
            Self::Fetch(_) | Self::Group(..) => false,
            Self::Shift(_, input) => input.is_coalesced(),
            Self::Combine(inputs, _) => inputs.iter().all(Self::is_coalesced),
        }
    }

    /// The `by` of its outermost `combine`.
    pub fn grouping_keys(&self) -> &[GroupingKey<'a>] {
        match self {
            Self::Fetch(_) => &[],
            Self::Combine(_, keys) => keys,
            Self::Coalesce(input) | Self::Group(_, input) | Self::Shift(_, input) => {
                input.grouping_keys()
            }
        }
    }

    /// Its streams combined by `keys`. That is done before any grouping, so that one scan can read them all.
    pub fn combined(self, keys: Vec<GroupingKey<'a>>) -> Self {
        match self {
            Self::Coalesce(input) => Self::Coalesce(input.combined(keys).into()),
            Self::Group(steps, input) => Self::Group(steps, input.combined(keys).into()),
            Self::Shift(seconds, input) => Self::Shift(seconds, input.combined(keys).into()),
            Self::Fetch(_) | Self::Combine(..) => Self::Combine(vec![self], keys),
        }
    }
}

#[derive(Clone)]
pub struct Fetch<'a> {
    pub selector: &'a str,
    /// The column of the selector's first character.
    pub column: usize,
    pub kind: Option<MetricType>,
    pub from: Option<Seconds>,
    pub to: Option<Seconds>,
}

/// What `by` keeps apart.
#[derive(Clone, Copy)]
pub enum GroupingKey<'a> {
    Tag(&'a str),
    /// A segment of the name, counted from 0, or from the end if negative.
    Segment(isize),
}

impl<'a> GroupingKey<'a> {
    /// A number is a segment, and any other text a tag's key.
    pub fn named(text: &'a str) -> Self {
        text.trim().parse().map_or(Self::Tag(text.trim()), Self::Segment)
    }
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
