use super::Source;
use crate::format::table::Options;

/// The values and the notes, or the error.
fn read_with(text: &str, table: Options) -> Result<(Vec<f64>, String), String> {
    let mut values = Vec::new();
    // A tiny buffer splits line endings and characters across reads.
    let input = std::io::BufReader::with_capacity(3, text.as_bytes());
    let notes = Source { file: None, table }.read_from(text.as_bytes(), input, None, |value, _| {
        values.push(value);
        Ok(())
    });
    notes.map(|notes| (values, notes.join("\n"))).map_err(|error| format!("{error:#}"))
}

fn options(column: Option<&str>) -> Options {
    Options { value_column: Vec::from_iter(column.map(str::to_owned)), ..Options::default() }
}

fn read(text: &str, column: Option<&str>, decimal_comma: bool) -> Result<Vec<f64>, String> {
    read_with(text, Options { decimal_comma, ..options(column) }).map(|(values, _)| values)
}

#[test]
fn the_same_numbers_are_read_however_they_were_saved() {
    for (text, column, decimal_comma) in [
        ("1.5\n-2\n30", None, false),
        ("1.5\r\n-2\r\n\r\n3e1\r\n", None, false),
        ("1.5\r−2\r+30\r", None, false),
        ("Report for May 2026\n\nlatency (ms)\n \"1.5\"\n# note\n-2,\n,,\n\u{a0}30\n", None, false),
        ("1.5 -2 30\n", None, false),
        ("1.5, -2, 30\n", None, false),
        ("1,5\n-2\n30\n", None, true),
        ("sep=;\nhost;MS\na;1,5\nb;\nc;-2\nd;30;;\n", Some("ms"), true),
        ("note,ms\n\"a, \"\"b\"\"\n\nc\",1.5\n12\" pipe,-2\n,30\n", Some("ms"), false),
        ("host,ms\na,\"1,5\"\nb,-2\nc,30\n", Some("ms"), true),
        ("time (ms)\n1.5\n-2\n30\n", Some("time (ms)"), false),
        ("host  ms\n a  1.5\n b  -2\n c  30\n", Some("2"), false),
        ("1.5 ms\n-2000 µs\n0.03 s\n", None, false),
        ("host;ms\na;1,5\nb;-2\nc;30\n", Some("ms"), false),
        ("a 1,5\nb -2\nc 30\n", Some("2"), true),
        ("a,1.5\nb,-2,a remark\nc,30\n", Some("2"), false),
        ("| a | ms |\n|---|---|\n| b | 1.5 |\n| c | -2 |\n| d | 30 |\n", Some("ms"), false),
        (
            "7,App (X11; Linux),1.5\n8,App (X11; Linux),-2\n9,App (X11; Linux),30\n",
            Some("3"),
            false,
        ),
        ("#Fields: agent took\nA+(X;+L) 1.5\nA+(X;+L) -2\nA+(X;+L) 30\n", Some("took"), false),
        (
            "2026-01-05 10:00:00,123 a 1.5\n2026-01-05 10:00:01,456 b -2\n2026-01-05 10:00:02,000 c 30\n",
            Some("4"),
            false,
        ),
        (
            "seq=1 time=1.5 ms\nmsg=\"a time=9\" time=-2\ntime=30ms\nin all, time 3 s\n",
            Some("time"),
            false,
        ),
        (
            "{\"a\":{\"ms\":1.5}}\n{\"b\":1,\"a\":{\"ms\":\"-2\"}}\n{\"a\":{\"ms\":3e1}}\n",
            Some("a.ms"),
            false,
        ),
        ("\t1.5\nb\t-2\nc\t30\n", Some("2"), false),
    ] {
        assert_eq!(read(text, column, decimal_comma), Ok(vec![1.5, -2.0, 30.0]), "{text:?}");
    }
}

#[test]
fn thousands_are_read_once_any_number_shows_the_decimal_mark() {
    for (text, column, decimal_comma) in [
        ("1,234.5\n2,000\n", None, false),
        ("ms\n1,234.5\n2000\n", None, false),
        ("1'234.5\n2 000\n", None, false),
        ("host,ms\na,\"1,234.5\"\nb,\"2,000\"\n", Some("ms"), false),
        ("a;1.234,5\nb;2.000\n", Some("2"), true),
    ] {
        assert_eq!(read(text, column, decimal_comma), Ok(vec![1234.5, 2000.0]), "{text:?}");
    }
    assert_eq!(read("2,000\n0.5\n", None, false), Ok(vec![2000.0, 0.5]));
    assert_eq!(read("1,234,567\n", None, false), Ok(vec![1.0, 234.0, 567.0]));
    assert!(
        read("7\n1.234\n", None, true).unwrap_err().starts_with("line 2: \"1.234\" has a point")
    );
}

#[test]
fn doubtful_input_is_refused_with_its_line_and_cause() {
    for (text, column, message) in [
        ("", None, "found no numbers in the input"),
        ("1\r\n2\r\noops\r\n", None, "line 3: \"oops\" is not a number"),
        ("inf\n1\n", None, "line 1: \"inf\" is not a finite number"),
        ("1\n1e999\n", None, "line 2: \"1e999\" is not a finite"),
        ("12kg\n1\n", None, "line 1: \"12kg\" is not a number, with or without a known unit"),
        ("1,5\n2,5\n", None, "--decimal-comma"),
        ("7\n1,234\n8\n", None, "line 2: \"1,234\" is not a number: use --decimal-comma"),
        ("100 200\n300 400\n", None, "line 2: line 1 had 2 numbers"),
        ("1 2\n3 4\n", None, "line 2: line 1 had 2 numbers"),
        ("host,ms\na,1\n", None, "line 2: \"a,1\" has 2 columns"),
        ("host,ms\na,1,5\n", Some("ms"), "line 2: 3 cells are too many for 2 columns"),
        ("host,ms\na,1\n", Some("time"), "--value-column ms"),
        ("host,ms\na,1\nb,2\nTotal,3\n", Some("ms"), "the last row is labelled as a total"),
        (
            "kind,name,99%\nGET,/a,20\nGET,/b,90\n,Aggregated,88\n",
            Some("3"),
            "line 4: the last row is",
        ),
        ("url,code,ms\n/a,200,1\n/b?x=1,2,200,5\n", Some("3"), "line 3: 4 cells are too many"),
        ("/b?x=1,2,200,5\n/a,200,1\n", Some("3"), "line 1: 4 cells are too many"),
        ("a,ms\nb,1\n\"c,2\nd,3\n\"e,4\n", Some("ms"), "line 3: a stray quote"),
        ("a,ms\n\"c,2\nd,3\ne 5\",4\n", Some("2"), "line 2: a stray quote"),
        ("a,ms\n\"b,1\nc,2\n", Some("2"), "line 2: a quote is never closed"),
        ("Time,a,b\n1767614400,1,2\n", None, "only one column of values"),
        ("[\n {\n  \"ms\": 1\n }\n]\n", Some("ms"), "jq -c"),
        ("-\nnull\n", None, "only 2 missing values"),
        (&"word\n".repeat(50), None, "found no numbers: line 1 is \"word\""),
        ("host,ms\n\"a,1\n", Some("ms"), "line 2: a quote is never closed"),
        (&"1".repeat(2 << 20), None, "line 1 is longer than 1 MiB"),
    ] {
        let problem = read(text, column, false).unwrap_err();
        assert!(problem.contains(message), "{problem}");
    }
}

#[test]
fn what_is_skipped_or_suspect_is_noted() {
    for (text, column, note) in [
        ("NaN\n1\n-\n2\n", None, "skipped 2 missing values"),
        ("a,ms\nb,NULL\nc,1\nd,\ne,2\n", Some("2"), "skipped 2 missing values"),
        ("\"GET /\" -\n\"GET /\" 1\n\"GET /\" 2\n", Some("2"), "skipped 1 missing value"),
        ("p99\n1\n2\n", None, "already computed"),
        ("Percentage served,Time in ms\n50,1\n99,2\n", Some("2"), "already computed"),
        (
            "a.upper_90,2026-01-05 10:00:00,1\na.upper_90,2026-01-05 10:01:00,2\n",
            None,
            "already computed",
        ),
        ("time,series,value\n1767614400,a,1\n1767614400,b,2\n", None, "several series"),
        ("a,ms\nb,1\n#c,9\nd,2\n", Some("ms"), "skipped 1 row as commented out"),
        ("/a 1\n/b 2 7\n", Some("2"), "1 row with more cells"),
        ("timeStamp,elapsed,label\n1767614400000,1,a\n1767614400000,2,b\n", None, "\"elapsed\""),
    ] {
        let (values, notes) = read_with(text, options(column)).unwrap();
        assert!(values == [1.0, 2.0] && notes.contains(note), "{text:?}: {values:?} {notes}");
    }
}

#[test]
fn one_of_k6s_metrics_is_read() {
    let text =
        "metric_name,timestamp,metric_value\nvus,1767614400,8\nhttp_req_duration,1767614400,5\n";
    let of = |name: Option<&str>| {
        read_with(text, Options { name: name.map(str::to_owned), ..options(None) }).map(|it| it.0)
    };
    assert_eq!([of(None), of(Some("vus"))], [Ok(vec![5.0]), Ok(vec![8.0])]);
    assert!(of(Some("other")).unwrap_err().contains("no row is of the series"));
}

#[test]
fn a_name_that_chooses_nothing_is_noted() {
    let table = Options { name: Some("a".into()), ..options(Some("ms")) };
    let (values, notes) = read_with("host,ms\na,1\nb,2\n", table).unwrap();
    assert!(values == [1.0, 2.0] && notes.contains("--series-column"), "{notes}");
}
