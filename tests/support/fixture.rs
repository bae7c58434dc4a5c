//! What `store-format-2-blocks.tar.gz` and `bucket-format-2.tar.gz` hold.

use crate::support::Server;

/// Six hosts have a timer without a unit, a gauge and a counter, in 13 windows. Some of those are in blocks, and
/// the others in runs with Rice codes and centred gauges. The timers' values are 0.25, 1.25 and so on to 1,559.25.
#[track_caller]
pub fn assert_holds_six_hosts(server: &Server) {
    let values = |query: &str| -> Vec<f64> {
        let points = server.query(query)["series"][0]["points"].take();
        points.as_array().unwrap().iter().map(|point| point["value"].as_f64().unwrap()).collect()
    };
    let each = |value: fn(f64) -> f64| Vec::from_iter((0..13).map(f64::from).map(value));
    assert_eq!(values("quantile(combine('size'), 0.5)"), each(|it| 120.0 * it + 59.25));
    assert_eq!(values("sum(combine('hits'))"), each(|it| 6.0 * it + 15.0));
    assert_eq!(values("last('level;host=h2')"), each(|it| (it * it * 7.0 + 2.0) % 11.0));
    assert!(server.query("max('size')")["series"][0]["unit"].is_null());

    // These read rollups. The first minute of the gauge has 2, 9, 8, 10, 4 and 1.
    assert_eq!(values("sum(coalesce(combine('size')))"), [1_216_410.0]);
    let minute = |statistic: &str| values(&format!("{statistic}(group(1m, 'level;host=h2'))"))[0];
    assert_eq!([minute("min"), minute("max"), minute("mean")], [1.0, 10.0, 34.0 / 6.0]);
}
