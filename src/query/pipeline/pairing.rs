//! `+ - * /` between results: which series pair up, and what their result is called.

use std::collections::BTreeMap;

use super::arithmetic::{Operation, Timeline};
use super::grouping::shortened;
use super::results::{Column, Results, Row};
use super::tree::GroupingKey;
use crate::model::{MetricType, SeriesKey, SeriesRef};
use crate::query::spelling::shown;
use crate::query::{Budget, Result};

/// How many series without a partner a warning names.
const SERIES_NAMED: usize = 5;

/// Positions in the left and in the right side.
type Members = [Vec<usize>; 2];

/// A number as one side of an operation: a lone series without a name.
pub fn number<'a>(value: f64) -> Results<'a> {
    // Twelve digits name `1 - 0.99` as 0.01.
    let rounded = format!("{value:.11e}").parse().unwrap_or(value);
    let stat = ryu_js::Buffer::new().format(rounded).to_owned();
    let column = Column { stat, alias: None, unit: None, timeline: Timeline::constant(value) };
    let row = Row { key: SeriesKey::new(MetricType::Gauge, "", []), columns: vec![column] };
    Results { rows: vec![row], keys: Vec::new(), written_name: String::new() }
}

/// Applies `operation` to each pair of series, and warns of those that have no partner.
pub fn apply<'a>(
    operation: Operation,
    sides: [Results<'a>; 2],
    budget: &Budget,
    warnings: &mut Vec<String>,
) -> Result<Results<'a>> {
    let [left, right] = &sides;
    let is_lone = [is_lone(left, right), is_lone(right, left)];
    let pairs = if is_lone.contains(&true) {
        warnings.extend(lone_with_a_twin(&sides));
        every_pair(&everything(&sides))
    } else {
        pairs_by_tags(&sides)
    };
    // The side whose tags the results take.
    let leader = match is_lone {
        [true, true] => {
            usize::from(is_number(&left.rows[0]) || tags(left.rows[0].key.as_ref()).is_empty())
        }
        [left_is_lone, _] => usize::from(left_is_lone),
    };
    let mut is_paired = sides.each_ref().map(|side| vec![false; side.rows.len()]);
    let mut rows = Vec::new();
    for pair in pairs {
        budget.check()?;
        let operands = [&left.rows[pair[0]], &right.rows[pair[1]]];
        let row = apply_to_rows(operation, operands, leader, budget, warnings)?;
        (is_paired[0][pair[0]], is_paired[1][pair[1]]) = (true, true);
        row.hold(budget)?;
        rows.extend((!row.columns.is_empty()).then_some(row));
    }
    let written_name = joined_name(operation, [&left.written_name, &right.written_name]);
    let keys = if is_number_side(&sides[leader]) { &sides[1 - leader] } else { &sides[leader] };
    let keys = keys.keys.clone();
    for ((side, is_paired), place) in sides.into_iter().zip(is_paired).zip(["before", "after"]) {
        let unpaired = side.rows.iter().zip(is_paired).filter(|(row, is)| !is && row.has_points());
        let unpaired: Vec<_> = unpaired.map(|(row, _)| &row.key).collect();
        warnings.extend(no_partner(&unpaired, place, operation));
        for row in side.rows {
            row.release(budget);
        }
    }
    Ok(Results { rows, keys, written_name })
}

/// Whether `side` pairs with all of `other`.
///
/// A `by` that happens to find one group does not make it so: the errors of the only region that
/// has any are not those of every region.
fn is_lone(side: &Results<'_>, other: &Results<'_>) -> bool {
    let is_shared = |key: &GroupingKey<'_>| match key {
        GroupingKey::Tag(key) => other.rows.iter().any(|row| row.key.as_ref().tag(key).is_some()),
        GroupingKey::Segment(_) => is_by_segment(other),
    };
    side.rows.len() == 1 && !side.keys.iter().any(is_shared)
}

fn is_by_segment(side: &Results<'_>) -> bool {
    side.keys.iter().any(|key| matches!(key, GroupingKey::Segment(_)))
}

fn is_number(row: &Row) -> bool {
    row.key.as_ref().name().is_empty()
}

fn is_number_side(side: &Results<'_>) -> bool {
    side.rows.first().is_some_and(is_number)
}

/// All the tags as one text.
fn tags(series: SeriesRef<'_>) -> &str {
    &series.text[series.name().len()..]
}

/// Pairs series with equal tags. Where several have the same tags, names and then types must be equal too.
fn pairs_by_tags(sides: &[Results<'_>; 2]) -> Vec<[usize; 2]> {
    let has_one_name = sides.each_ref().map(|side| {
        side.rows.windows(2).all(|two| two[0].key.as_ref().name() == two[1].key.as_ref().name())
    });
    let names_are_keys = sides.iter().all(is_by_segment);
    let mut pairs = Vec::new();
    for alike in split(sides, everything(sides), tags) {
        let is_single = alike.each_ref().map(|members| members.len() == 1);
        let is_plain = is_single == [true; 2] || (0..2).any(|at| is_single[at] && has_one_name[at]);
        if is_plain && !names_are_keys {
            pairs.extend(every_pair(&alike));
            continue;
        }
        for named in split(sides, alike, SeriesRef::name) {
            if named.iter().any(|members| members.len() == 1) {
                pairs.extend(every_pair(&named));
            } else {
                // Rows that are equal in every part pair in order, so pairs never outnumber rows.
                for [left, right] in split(sides, named, |series| series.kind) {
                    pairs.extend(left.into_iter().zip(right).map(<[usize; 2]>::from));
                }
            }
        }
    }
    pairs.sort_unstable();
    pairs
}

fn everything(sides: &[Results<'_>; 2]) -> Members {
    sides.each_ref().map(|side| (0..side.rows.len()).collect())
}

/// Divides `members` into the groups that are equal in `key`.
fn split<'s, K: Ord>(
    sides: &'s [Results<'_>; 2],
    members: Members,
    key: impl Fn(SeriesRef<'s>) -> K,
) -> impl Iterator<Item = Members> {
    let mut groups = BTreeMap::<K, Members>::new();
    for (side, positions) in members.into_iter().enumerate() {
        for position in positions {
            let series = sides[side].rows[position].key.as_ref();
            groups.entry(key(series)).or_default()[side].push(position);
        }
    }
    groups.into_values()
}

fn every_pair([left, right]: &Members) -> Vec<[usize; 2]> {
    left.iter().flat_map(|&left| right.iter().map(move |&right| [left, right])).collect()
}

/// Pairs the columns of two rows: a lone one with all, and otherwise those of the same statistic.
fn apply_to_rows(
    operation: Operation,
    rows @ [left, right]: [&Row; 2],
    leader: usize,
    budget: &Budget,
    warnings: &mut Vec<String>,
) -> Result<Row> {
    let is_any_lone = rows.iter().any(|row| row.columns.len() == 1);
    let mut columns = Vec::new();
    for ours in &left.columns {
        for theirs in right.columns.iter().filter(|theirs| is_any_lone || theirs.stat == ours.stat)
        {
            budget.check()?;
            let series = match rows.map(is_number) {
                [true, _] => Some(theirs),
                [_, true] => Some(ours),
                _ => None,
            };
            let shared_unit = ours.unit.filter(|_| ours.unit == theirs.unit);
            let keeps_unit = matches!(operation, Operation::Add | Operation::Subtract);
            let timeline = ours.timeline.apply(operation, &theirs.timeline);
            budget.add_points(timeline.size())?;
            columns.push(Column {
                stat: joined(operation, [&ours.stat, &theirs.stat]),
                alias: series.and_then(|series| series.alias.clone()),
                unit: series.map_or(shared_unit, |series| series.unit).filter(|_| keeps_unit),
                timeline,
            });
        }
    }
    if columns.len() < left.columns.len().max(right.columns.len()) {
        let [ours, theirs] = rows.map(|row| {
            shown(&Vec::from_iter(row.columns.iter().map(|column| &*column.stat)).join(", "))
        });
        let warning = format!(
            "only equal statistics pair up, but one side has {ours} and the other {theirs}"
        );
        if warnings.last() != Some(&warning) {
            warnings.push(warning);
        }
    }
    let keys = rows.map(|row| row.key.as_ref());
    let name = joined_name(operation, keys.map(SeriesRef::name));
    let kind = keys[usize::from(is_number(left))].kind;
    Ok(Row { key: SeriesKey::new(kind, &name, keys[leader].tags()), columns })
}

/// Both names, unless they are the same or one is a number's.
fn joined_name(operation: Operation, names: [&str; 2]) -> String {
    match names {
        [name, ""] | ["", name] => name.to_owned(),
        [left, right] if left == right => left.to_owned(),
        _ => joined(operation, names),
    }
}

fn joined(operation: Operation, texts: [&str; 2]) -> String {
    let [left, right] =
        texts.map(|text| if text.contains(' ') { format!("({text})") } else { text.to_owned() });
    shortened(format!("{left} {} {right}", operation.symbol()))
}

/// A warning if a lone series has the tags of one of its many partners, as if only that one were meant.
fn lone_with_a_twin([left, right]: &[Results<'_>; 2]) -> Option<String> {
    let (lone, many) = match (&left.rows[..], &right.rows[..]) {
        ([lone], many @ [_, _, ..]) | (many @ [_, _, ..], [lone]) => (&lone.key, many),
        _ => return None,
    };
    let is_twin = |row: &Row| tags(row.key.as_ref()) == tags(lone.as_ref());
    let is_doubtful =
        !tags(lone.as_ref()).is_empty() && many.iter().any(is_twin) && !many.iter().all(is_twin);
    is_doubtful.then(|| {
        format!(
            "{} is the only series on its side, so it was paired with all on the other: \
             to pair by tags, combine it with by=",
            shown(&lone.to_string())
        )
    })
}

fn no_partner(unpaired: &[&SeriesKey], place: &str, operation: Operation) -> Option<String> {
    let named = unpaired.iter().take(SERIES_NAMED).map(|key| shown(&key.to_string()));
    let mut list = named.reduce(|list, next| format!("{list}, {next}"))?;
    if unpaired.len() > SERIES_NAMED {
        list += &format!(" and {} more", unpaired.len() - SERIES_NAMED);
    }
    Some(format!(
        "series {place} {} have no partner with the same tags, and were left out: {list}",
        operation.symbol()
    ))
}
