use std::time::Duration;

use super::*;
use crate::model::MetricType::{self, Counter, Gauge, Set, Timer};
use crate::model::{SeriesKey, Unit};

/// What `series`, written as `name;key=value`, becomes, written as `name key=value`.
fn mapped(mapping: &Mapping, kind: MetricType, series: &str) -> String {
    let mut parts = series.split(';');
    let name = parts.next().unwrap();
    let key = SeriesKey::new(kind, name, parts.map(|tag| tag.split_once('=').unwrap()));
    let Some(metric) = mapping.metric(kind, name) else { return "nothing".into() };
    let labels = metric.labels(key.as_ref());
    labels.iter().fold(metric.name, |text, (key, value)| format!("{text} {key}={value}"))
}

#[track_caller]
fn check(yaml: &str, cases: &[(MetricType, &str, &str)]) {
    let mapping = Mapping::parse(yaml).unwrap();
    for &(kind, series, expected) in cases {
        assert_eq!(mapped(&mapping, kind, series), expected, "{series}");
    }
}

#[test]
fn unmapped_names_and_keys_are_escaped_and_values_are_not() {
    let cases = [
        (Counter, "api.login;re-gion=eu/é;bare=", "api_login re_gion=eu/é"),
        (Gauge, "5xx---a..b:東京", "_5xx_a__b___"),
        (Gauge, "a;1=x;k.k=first;k_k=last", "a _1=x k_k=last"),
        (Gauge, "a;__name__=x;le=1", "a exported__name__=x le=1"),
        (Timer, "a;le=1;quantile=2", "a exported_le=1 exported_quantile=2"),
        (Set, "users", "nothing"),
    ];
    for empty in ["", "# nothing\n", "---\n", "mappings:\n---\n", "defaults:\nmappings: []"] {
        check(empty, &cases);
    }
}

#[test]
fn globs_go_before_regexes_and_the_earliest_wins() {
    let rules = r#"
mappings:
- {match: 'b\.(?P<rest>.+)', match_type: regex, name: 'r_$1', labels: {all: $0, rest: '${rest}$$'}}
- {match: '*.b.*', name: first, labels: {one: $1, two: '${2}s', lost: $1_x, code: 200, none: }}
- {match: a.b.c, name: second}
- {match: 'a.*', name: '${1}_total', match_metric_type: counter}
- {match: 'a.*', name: timing, match_metric_type: timer}
- {match: 'e.*', name: $2}
- {match: ., match_type: regex, name: dropped, action: drop, match_metric_type: gauge}
"#;
    let cases = [
        (Counter, "a.b.c", "first code=200 one=a two=cs"),
        (Counter, "a.b.c.d", "r_c_d all=b.c.d rest=c.d$"),
        (Counter, "a.9-é", "_9___total"),
        (Counter, "a.*", "__total"),
        (Timer, "a.x", "timing"),
        (Gauge, "a.x", "nothing"),
        (Counter, "e.x", "nothing"),
        (Counter, "other", "other"),
    ];
    check(rules, &cases);
    let unordered = format!("defaults: {{glob_disable_ordering: true}}{rules}");
    check(
        &unordered,
        &[(Counter, "a.b.c", "second"), (Gauge, "a.b.d", "first code=200 one=a two=ds")],
    );
}

#[test]
fn a_rules_label_beats_a_tag_unless_it_honors_them() {
    let rules = "
defaults: {match_type: regex}
mappings:
- {match: ^a, name: a, labels: {env: rule, job: rule}}
- {match: ^b, name: b, labels: {env: rule, job: rule}, honor_labels: true}";
    let cases =
        [(Gauge, "a;env=tag", "a env=rule job=rule"), (Gauge, "b;env=tag", "b env=tag job=rule")];
    check(rules, &cases);
}

#[test]
fn options_are_inherited_in_both_spellings() {
    let rules = "
defaults:
  timer_type: histogram
  buckets: [.005, 1, 1e3, .inf]
  ttl: 1m30s
  summary_options: {max_age: 1m}
mappings:
- &base {match: a, name: a, ttl: 0, scale: 0.5}
- {<<: *base, match: b, ttl: 2h, histogram_options: {native_histogram_bucket_factor: 1}}
- {match: c, name: c, observer_type: summary, quantiles: [{quantile: 0.9, error: 0.1}, {quantile: 0}]}";
    let mapping = Mapping::parse(rules).unwrap();
    let [a, b, c, other] = ["a", "b", "c", "x"].map(|name| mapping.metric(Timer, name).unwrap());
    let ttls = [&a, &b, &other].map(|metric| metric.options.ttl.unwrap().as_secs());
    assert_eq!(ttls, [90, 7200, 90]);
    assert_eq!(other.options.observer_type, ObserverType::Histogram);
    assert_eq!(b.options.buckets, [0.005, 1.0, 1000.0]);
    assert_eq!((a.options.native_schema, b.options.native_schema), (Some(3), None));
    assert_eq!(c.options.quantiles, [0.0, 0.9]);
    assert_eq!(c.options.max_age, Duration::from_secs(60));
    let gauge = mapping.metric(Gauge, "a").unwrap().scale(Unit::Milliseconds);
    let scales = [b.scale(Unit::Milliseconds), b.scale(Unit::None), gauge];
    assert_eq!(scales.map(|scale| scale.apply(250.0)), [0.125, 125.0, 125.0]);
    assert_eq!(mapping.warnings, [""; 0]);
}

#[test]
fn an_error_names_its_line() {
    for (keys, expected) in [
        ("match: foo*\n  name: a", "line 3: invalid match"),
        ("match: a..b\n  name: a", "line 3: invalid match"),
        ("match: (\n  match_type: regex\n  name: a", "line 3: invalid regex"),
        ("name: a", "line 3: the rule has no match"),
        ("match: a\n  action: drop", "line 3: the rule has no name"),
        ("match: a\n  name: a-b", "line 4: invalid name"),
        ("match: a\n  name: 1a", "line 4: invalid name"),
        ("match: a\n  name: a\n  labels:\n    k: v", "line 6: invalid label key"),
        ("match: a\n  name: a\n  ttl: 1d", "line 5: \"1d\" is not a duration"),
        ("match: a\n  name: a\n  scale: .nan", "line 5: the scale"),
        ("match: a\n  name: a\n  scale: much", "line 5: "),
        ("match: a\n  name: a\n  action: keep", "line 5: "),
        ("match: a\n  name: a\n  observer_type: meter", "line 5: "),
        ("match: a\n  name: a: b", "line 4: "),
        ("match: a\n  name: a\n  buckets: [2, 1]", "line 5: each bucket"),
        ("match: a\n  name: a\n  quantiles: [{quantile: 99}]", "line 5: each quantile"),
        ("match: a\n  buckets: [1]\n  histogram_options: {buckets: [1]}", "line 4: buckets are"),
        ("match: a\n  timer_type: histogram\n  summary_options: {}", "line 5: a histogram cannot"),
        ("match: a\n  timer_type: summary\n  histogram_options: {}", "line 5: a summary cannot"),
    ] {
        let error = Mapping::parse(&format!("mappings:\n- {{match: z, name: z}}\n- {keys}\n"));
        assert!(error.as_ref().is_err_and(|it| it.starts_with(expected)), "{keys}: {error:?}");
    }
}

#[test]
fn what_has_no_effect_gets_a_warning() {
    let rules = "mapings: 1\nmappings:\n- match: a.*\n  name: $1_total\n  lables: {a: b}";
    let expected = [
        "the unknown key \"mapings\" is ignored",
        "line 3: the unknown key \"lables\" is ignored",
        "line 4: in \"$1_total\", the match has no capture \"1_total\", so it gives nothing",
    ];
    assert_eq!(Mapping::parse(rules).unwrap().warnings, expected);
}
