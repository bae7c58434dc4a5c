use clap::Parser;

use super::*;
use crate::cli::import::find_table;

const CLEAN: [&str; 2] = ["api.time:12.5|ms|T1768478400|#dc=eu", "db:1234|ms|T1767614400|#"];

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: Options,
}

/// The statsd line or the reason for each value, and the notes. An error says why the file cannot be read.
fn import(text: impl AsRef<[u8]>, args: &str) -> Result<(Vec<String>, String), String> {
    let (text, args) = (text.as_ref(), ["import"].into_iter().chain(args.split_whitespace()));
    let options = Command::parse_from(args).options;
    let table = find_table(text, &options, true).map_err(|error| error.to_string())?;
    let mut reading = Reading::new(table.ok_or("not CSV")?, &options);
    let notes = reading.survey(text, true).map_err(|error| error.to_string())?;
    let mut lines = Vec::new();
    let reading = reading.each_cell(text, |row, cell| {
        let line = cell.and_then(|cell| reading.line(row, &cell));
        lines.push(
            line.map_or_else(|reason| format!("line {}: {reason}", row.number), |it| it.text),
        );
        Ok(())
    });
    Ok((lines, format!("{}\n{} missing", notes.join("\n"), reading.unwrap().1)))
}

fn read(text: impl AsRef<[u8]>) -> Result<Vec<String>, String> {
    import(text, "").map(|(lines, _)| lines)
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
        (b"time,url,code,took\n1767614400,/a,200,1", "--time-column time --value-column took"),
        (
            b"1767614400,120,200\n1767614401,90,500",
            "--time-column 1 --value-column 2 --name latency",
        ),
        (
            b"::1 - - [05/Jan/2026:12:00:00 +0000] \"GET /\" 200 512 0.250",
            "--value-column 9 --name latency --unit s",
        ),
        (b"Name,Count,99%\n/a,10,250", "already computed"),
        (b"time,series,value\n1767614400,a,NULL", "every value is missing"),
        (b"time,series,value,Value\n", "two columns are named \"value\""),
        (b"1767614400,caf\xe9,1", "save the file as UTF-8"),
        (b"1767614400,a,1\n1767614400,\"a,1\n", "line 2: a quote is never closed"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn options_settle_it() {
    let options = "--time-zone America/New_York --date-order mdy --decimal comma --type gauge";
    assert_eq!(
        import("01/05/2026 07:00;a;-1.234", options).unwrap().0,
        ["a: -1234|g|T1767614400|#"]
    );
}

#[test]
fn a_bad_row_keeps_its_line_number_and_its_neighbours() {
    let text = "soon,a,1\r\n\r\n9,a,1.234\r\n9,a,oops\r\n9,a,12,5\r\n9,a\r\n9,a,1,c,x\r\n9,u,a|b,set\r\n9,u,a:b,set\r\n";
    let expected = [
        "line 1: the time is neither",
        "a:1.234|ms",
        "line 4: the value \"oops\"",
        "line 5: the type \"5\"",
        "line 6: it has only 2 cells",
        "line 7: 5 cells are too many",
        "line 8: a set's member",
        "u:a:b|s",
    ];
    let found = read(text).unwrap();
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).for_each(|(line, start)| assert!(line.starts_with(start), "{line}"));
}

#[test]
fn a_bad_first_row_is_not_a_title() {
    assert_eq!(
        read("2026\n9,a,x\n9,a,1").unwrap(),
        ["line 2: the value \"x\" is not a number", "a:1|ms|T9|#"]
    );
}

#[test]
fn names_and_statsd_lines_are_never_taken_for_each_other() {
    assert_eq!(read("9,a:1|c|#x;host=db:5432,2").unwrap(), ["a_1_c_#x:2|ms|T9|#host=db:5432"]);
    assert_eq!(read("9,\"a\nb\",2").unwrap(), ["a_b:2|ms|T9|#"]);
    for lines in ["a:1|c|#time,series,x", "200,dc=eu,a=b:1|ms", "time;dc=eu;a=b:1|c"] {
        assert_eq!(read(lines).unwrap_err(), "not CSV");
    }
}

/// Each case is a line `== OPTIONS`, a file, and then its lines after `-> ` and parts of its notes after `?? `.
#[test]
fn each_layout_gives_its_lines() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/commands/layouts.txt");
    let (cases, mut faults) = (std::fs::read_to_string(path).unwrap(), Vec::new());
    let cases: Vec<_> = cases.split("\n==").skip(1).collect();
    assert!(cases.len() > 20);
    for case in cases {
        let (args, rest) = case.split_once('\n').unwrap();
        let after = |mark: &'static str| rest.lines().filter_map(move |it| it.strip_prefix(mark));
        let text = rest.split("\n-> ").next().unwrap();
        let result = import(text, args.split(" # ").next().unwrap());
        let is_right = result.as_ref().is_ok_and(|(lines, notes)| {
            after("-> ").eq(lines.iter().map(String::as_str))
                && after("?? ").all(|note| notes.contains(note))
        });
        faults.extend((!is_right).then(|| format!("{args}\n{result:#?}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn no_line_break_in_a_cell_splits_its_line() {
    for text in [r"\r", r"\n"] {
        let row = format!(r#"{{"time":1768478400,"name":"a{text}b","value":5,"dc":"e{text}u"}}"#);
        let (lines, _) = import(row, "--tag-columns dc").unwrap();
        assert_eq!(lines, ["a_b:5|ms|T1768478400|#dc=e_u"]);
    }
}
