use super::*;

const CLEAN: [&str; 2] = ["api.time:12.5|d|T1768478400|#dc=eu", "db:1234|d|T1767614400|#"];

/// The statsd line or the reason for each row, or why the file cannot be read.
fn read_with(text: impl AsRef<[u8]>, options: &Options) -> Result<Vec<String>, String> {
    let text = text.as_ref();
    let layout = Layout::find(text).map_err(|error| error.to_string())?.ok_or("not CSV")?;
    let reading =
        Reading::survey(layout, options, text, true).map_err(|error| error.to_string())?;
    let rows = Rows::new(text).split_at(reading.layout.delimiter).map(Result::unwrap);
    let lines = rows.filter_map(|row| {
        let line = reading.layout.cells(&row)?.and_then(|cells| reading.statsd_line(&cells, &row));
        Some(line.unwrap_or_else(|reason| format!("line {}: {reason}", row.number)))
    });
    Ok(lines.collect())
}

fn read(text: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    read_with(text, &Options::default())
}

#[test]
fn files_as_people_save_them_read_as_the_clean_one() {
    for text in [
        "time,series,value\n2026-01-15T12:00:00Z,api.time;dc=eu,12.5\n2026-01-05T12:00:00Z,db,1234\n",
        "1768478400,api.time;dc=eu,12.5\r1767614400000,db,1234",
        "sep=;\r\nTIME;Series;Value (ms);\r\n1768478400;\"api.time;dc=eu\";12,5;\r\n;;;\r\n1767614400;db;1.234;\r\n",
        "Latency report\nExported,2026-01-20\n\nValue\tMetric name\tTimestamp\n12.5\tapi.time;dc=eu\t15/01/2026 12:00 UTC\n1,234\tdb\t05/01/2026 12:00 UTC\n",
        "Report\n1/15/2026 12:00 PM Z, \"api.time; dc=eu\", 1.25E+01, Timer\n1/5/2026 12:00 PM Z, db, \"1,234.0\", ms\n\x1a",
        "date,time,name,note,value\n2026-01-15,12:00Z,api.time;dc=eu,\"a \"\"long\"\",\n\nnote\",12.5\n# a comment\n2026-01-05,12:00Z,db,,1234\n",
        "time,series,value\n1768478400,api.time;dc=eu,12.5\n\u{feff}time,series,value\n1767614400,db,1234\n",
    ] {
        assert_eq!(read(text).unwrap(), CLEAN, "{text}");
    }
}

#[test]
fn doubt_stops_the_import_and_names_the_option() {
    for (text, message) in [
        (&b"2026-01-05 12:00,a,1"[..], "line 1: the time \"2026-01-05 12:00\" has no offset"),
        (b"\n01/02/2026 12:00Z,a,1", "line 2: in \"01/02/2026 12:00Z\", the day or the month"),
        (b"13/02/2026 12:00Z,a,1\n02/13/2026 12:00Z,a,1", "but line 2 has"),
        (b"1767614400;a;1.234", "--decimal"),
        (b"1767614400,a,\"1,234\"", "--decimal"),
        (b"1767614400;a;1.5\n1767614400;a;1,5", "--decimal"),
        (b"time,series,latency\n1767614400,a,1", "no column named value"),
        (b"time,series,value,Value\n", "two columns are named value"),
        (b"1767614400,caf\xe9,1", "save the file as UTF-8"),
        (b"1767614400,a,1\n1767614400,\"a,1\n", "line 2: a quote is never closed"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn options_settle_it() {
    let options = Options {
        time_zone: Some(time::parse_zone("America/New_York").unwrap()),
        date_order: Some(DateOrder::Mdy),
        decimal: Some(Decimal::Comma),
        kind: Some(MetricType::Gauge),
    };
    assert_eq!(
        read_with("01/05/2026 07:00;a;-1.234", &options).unwrap(),
        ["a: -1234|g|T1767614400|#"]
    );
}

#[test]
fn a_bad_row_keeps_its_line_number_and_its_neighbours() {
    let text = "soon,a,1\r\n\r\n9,a,1.234\r\n9,a,n/a\r\n9,a,12,5\r\n9,a,\r\n9,a,1,c,x\r\n9,u,a|b,set\r\n9,u,a:b,set\r\n";
    let expected = [
        "line 1: the time is neither",
        "a:1.234|d",
        "line 4: the value \"n/a\"",
        "line 5: the type \"5\"",
        "line 6: the value is empty",
        "line 7: 5 cells are too many",
        "line 8: a set's member",
        "u:a:b|s",
    ];
    let found = read(text).unwrap();
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).for_each(|(line, start)| assert!(line.starts_with(start), "{line}"));
}

#[test]
fn a_short_first_row_is_not_a_title() {
    assert_eq!(read("2026\n9,a,\n9,a,1").unwrap(), ["line 2: the value is empty", "a:1|d|T9|#"]);
}

#[test]
fn names_and_statsd_lines_are_never_taken_for_each_other() {
    assert_eq!(read("9,a:1|c|#x;host=db:5432,2").unwrap(), ["a_1_c_#x:2|d|T9|#host=db:5432"]);
    assert_eq!(read("9,\"a\nb\",2").unwrap(), ["a_b:2|d|T9|#"]);
    for lines in ["a:1|c|#time,series,x", "200,dc=eu,a=b:1|ms", "time;dc=eu;a=b:1|c"] {
        assert_eq!(read(lines).unwrap_err(), "not CSV");
    }
}
