//! What a query is told about words that name nothing.

use serde_json::json;

use super::*;

const SERIES: &str = "api.login.time:1|ms|#region:us-east,env:prod api.checkout.time:1|ms|#region:eu-west \
                      jobs.done:1|c";

#[test]
fn a_pattern_that_matches_nothing_gets_the_nearest_spelling() {
    let bench = Bench::with(SERIES);
    #[rustfmt::skip]
    let cases = [
        ("api.logn.time", r#": did you mean "api.login.time"?"#),
        ("API.chekout.*", r#": did you mean "api.checkout.*"?"#),
        ("apj.**", r#": did you mean "api.**"?"#),
        ("api.*", r#": did you mean "api.**"?"#),
        ("checkout", r#": did you mean "api.checkout.time"?"#),
        ("quite.another", ""),
        ("api.**;regoin=eu-west", r#", since none has the tag "regoin": did you mean "region"?"#),
        ("api.**;region=us-est", r#", since none has such a value of "region": did you mean "us-east"?"#),
        ("api.**;region=~ap.*", r#", since none has such a value of "region": try "eu-west", "us-east""#),
        ("api.**;region=eu-west;env=prod", ", since none passes all its tag filters at once"),
        ("=api.checkout.time", r#": did you mean "=api.checkout.time;region=eu-west"?"#),
    ];
    for (pattern, advice) in cases {
        let expected = json!([format!("\"{pattern}\" matches no series{advice}")]);
        for operator in ["fetch", "search"] {
            assert_eq!(bench.json(&format!("{operator}('{pattern}')"))["warnings"], expected);
        }
    }
    assert_eq!(
        bench.json("fetch('jobs.*', type='gauge')")["warnings"],
        json!([r#""jobs.*" matches no gauge: try type="counter""#])
    );
}

#[test]
fn a_right_spelling_gets_no_warning_even_where_it_has_no_data() {
    let bench = Bench::with(SERIES);
    for query in ["fetch('jobs.done', -1m)", "combine('api.**', by='env,2,-3')"] {
        assert_eq!(bench.json(query).get("warnings"), None, "{query}");
    }
}

#[test]
fn a_by_that_no_series_has_is_named() {
    let warnings = &Bench::with(SERIES).json("combine('api.**', by='regon,3')")["warnings"];
    assert_eq!(warnings[0], r#"by: no series has the tag "regon": did you mean "region"?"#);
    assert_eq!(warnings[1], "by: no name has a segment 3: the first is 0");
}

#[test]
fn many_wrong_patterns_get_few_searches_and_few_warnings() {
    let patterns: Vec<_> = (0..2000).map(|index| format!("'jobs.don{index}'")).collect();
    let answer = Bench::with(SERIES).json(&format!("combine({})", patterns.join(",")));
    let warnings = answer["warnings"].as_array().unwrap();
    let advised = warnings.iter().filter(|text| text.as_str().unwrap().contains("did you mean"));
    assert_eq!((warnings.len(), advised.count()), (17, 3));
}
