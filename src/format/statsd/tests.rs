//! Lines and what they must mean. Where statsd takes a line, the expected result is statsd's.

use proptest::prelude::*;

use super::event::parse_event;
use super::number::{parse_number, short_decimal};
use super::*;
use crate::model::{Dialect, Event, Sample, Sanitizer, SeriesBuilder, SeriesKey, Set, Spelling};

fn series_of(sample: &Sample<'_>, dialect: &Dialect) -> Result<SeriesKey, Fault> {
    let sanitizes = dialect.sanitize_names == Some(true);
    let spelling = if sanitizes { Spelling::Sanitized } else { Spelling::AsSent };
    identify(sample, dialect, spelling, &mut SeriesBuilder::default()).map(|series| series.to_key())
}

fn sanitizing() -> Dialect {
    Dialect { sanitize_names: Some(true), ..Dialect::default() }
}

fn describe(packet: &str, dialect: &Dialect) -> String {
    let words = parse_packet(packet.as_bytes(), dialect).into_iter().map(|parsed| match parsed {
        Parsed::Sample(sample) => match series_of(&sample, dialect) {
            Ok(series) => {
                let weight = if sample.weight == 1.0 {
                    String::new()
                } else {
                    format!(" x{}", sample.weight)
                };
                let time = sample.time.map(|time| format!(" at {time}")).unwrap_or_default();
                format!(
                    "{} {:?}{weight}{time}",
                    series.as_ref().text.replace('\0', " +"),
                    sample.value
                )
            }
            Err(fault) => format!("{fault:?}"),
        },
        Parsed::Event(event) => event.title,
        Parsed::Fault(fault) => format!("{fault:?}"),
    });
    words.collect::<Vec<_>>().join(", ")
}

#[track_caller]
fn check(packet: &str, expected: &str) {
    assert_eq!(describe(packet, &Dialect::default()), expected, "{packet:?}");
}

#[test]
fn every_type() {
    check("a:1.5|ms\nb:-2|h\nc:3|d", "a Timer(1.5), b Timer(-2.0), c Timer(3.0)");
    check("a:-1.5|c\r\n\r\n\nb:2|m\n", "a Counter(-1.5), b Counter(2.0)");
    check(
        "a:10|g:-3|g:+1|g: -3|g",
        "a Gauge(10.0), a GaugeDelta(-3.0), a GaugeDelta(1.0), a Gauge(-3.0)",
    );
    check("a:x:y|s", &format!("a Member({})", Set::hash(b"x:y")));
    check("a:|s", &describe("a:0|s", &Dialect::default()));
}

#[test]
fn numbers_are_javascripts() {
    let good =
        [("+5", 5.0), (".5", 0.5), ("5.", 5.0), ("1e3", 1e3), ("9.3e-05", 9.3e-5), ("010", 10.0)];
    let odd = [("0x10", 16.0), ("0b11", 3.0), ("0o17", 15.0), (" 7\t", 7.0), (" ", 0.0)];
    for (text, value) in good.into_iter().chain(odd) {
        assert_eq!(parse_number(text.as_bytes()), Ok(value), "{text:?}");
    }
    assert!(parse_number(b"-0").unwrap().is_sign_positive());
    for text in ["", ".", "NaN", "1,5", "1_000", "-0x10", "0x", "1 2", "1.2.3", "0b2"] {
        assert_eq!(parse_number(text.as_bytes()), Err(Fault::NotANumber), "{text:?}");
    }
    for text in ["Infinity", "-inf", "1e999", "1.1e100"] {
        assert_eq!(parse_number(text.as_bytes()), Err(Fault::ValueOutOfRange), "{text:?}");
    }
}

#[test]
fn packed_and_multi_value_lines() {
    check("a:1:2|d|@0.5|#k:v", "a +k=v Timer(1.0) x2, a +k=v Timer(2.0) x2");
    check("a:1|c|@0.5:2|ms|#k:v", "a +k=v Counter(1.0) x2, a +k=v Timer(2.0)");
    check("a:1|c:x|c:3|c", "a Counter(1.0), NotANumber, a Counter(3.0)");
    check("a:1|c:", "a Counter(1.0), NoType");
    check("a:1|c|@x:2|c", "BadRate, a Counter(2.0)");
    check("Foo::Bar:1|c", "NotANumber, NotANumber, Foo Counter(1.0)");
}

#[test]
fn fields_come_in_any_order() {
    let expected = "a +k=v Timer(1.0) x100 at 1656581400";
    check("a:1|ms|@1e-2|#k:v|c:ci-1,in-2|e:it-false,cn-web|T1656581400|card:low", expected);
    check("a:1|ms|card:low|T1656581400|c:abc|#k:v|@0.01", expected);
    check("a:1|c|@2|junk", "a Counter(1.0) x0.5");
}

#[test]
fn bad_lines_say_why_and_spare_their_neighbours() {
    check("a\nb:1|c\na:5\na:|c", "NoValue, b Counter(1.0), NoType, NotANumber");
    check("a|#k:1|c\na:1|#k:v\na:1|x\na:1|", "NoValue, NoType, NoType, UnknownType, NoType");
    check("a:-5|ms\r\n:1|c\n;k=v:1|c", "NegativeTiming, EmptyName, EmptyName");
    for rate in ["@0", "@", "@-1", "@x", "@1e-13", "@Infinity"] {
        check(&format!("a:1|g|{rate}"), "BadRate");
    }
    check(
        "a:1|c|0.1\na:1|c|\na:1|c|T-1\na:1|c|T1.5",
        "UnknownField, UnknownField, BadTimestamp, BadTimestamp",
    );
    check(&format!("{}:1|c", "a".repeat(8193)), "NameTooLong");
    check(&format!("{}:1|c", "a".repeat(MAX_LINE_BYTES)), "LineTooLong");
    check(
        &format!("a:1|c|#{}", (0..129).map(|n| format!("k{n},")).collect::<String>()),
        "TooManyTags",
    );
}

#[test]
fn the_same_tags_in_any_dialect_are_one_series() {
    for line in [
        "x.y:1|c|#k:v,j:w",
        "x.y:1|c|#j:w,,#k:v,j:w",
        "x.y,k=v,j=w:1|c",
        "x.y#j=w,k=v:1|c",
        "x.[k=v,j=w]y:1|c",
        "x.y;k=v;j=w:1|c",
        "x.y;k=v:1|c|#j=w",
    ] {
        check(line, "x.y +j=w +k=v Counter(1.0)");
    }
}

#[test]
fn sanitising_is_statsds() {
    let check = |line, expected| assert_eq!(describe(line, &sanitizing()), expected);
    check("a b\t c/d+é$:1|c", "a_b_c-d Counter(1.0)");
    check("a..b.:1|c|#bare,k:x:y,p:/a;b", "a..b. +bare +k=xy +p=-a_b Counter(1.0)");
    check("!!!:1|c\na;k=:1|c", "EmptyName, a;k= Counter(1.0)");
}

#[test]
fn names_and_tags_are_kept_as_sent() {
    check(
        "вход:1|c|#city:東京,p:/a;b,at:10.0.0.1:443",
        "вход +at=10.0.0.1:443 +city=東京 +p=/a;b Counter(1.0)",
    );
    check("a\x1b\0b:1|c|#k:\r:x", "a␛␀b +k=␍:x Counter(1.0)");
    let latin_1 = |line: &[u8]| {
        let [Parsed::Sample(sample)] = parse_packet(line, &Dialect::default())[..] else {
            panic!()
        };
        series_of(&sample, &Dialect::default()).unwrap().to_string()
    };
    assert_eq!([latin_1(b"caf\xe9:1|c"), latin_1(b"caf\xe8:1|c")], ["café", "cafè"]);
}

#[test]
fn a_bar_ends_the_tags_only_before_a_field() {
    for (tags, expected) in [
        ("cluster:outbound|80||cart.svc,zone:a", "+cluster=outbound|80||cart.svc +zone=a"),
        ("route:/(a|b)/x,method:get", "+method=get +route=/(a|b)/x"),
        ("cluster:inbound|8080||", "+cluster=inbound|8080||"),
        ("tier:T1|T2,zone:a|Test", "+tier=T1|T2 +zone=a|Test"),
        ("k:v|", "+k=v"),
    ] {
        check(&format!("e:1|c|#{tags}"), &format!("e {expected} Counter(1.0)"));
        check(
            &format!("e:1|c|#{tags}|@0.5|c:id|new_one:x,y|T7"),
            &format!("e {expected} Counter(1.0) x2 at 7"),
        );
    }
    let event = parse_event(b"_e{1,0}:e||#route:(a|b),zone:a|d:7").unwrap();
    assert_eq!((event.tags, event.time), (vec!["route:(a|b)".into(), "zone:a".into()], 7));
}

#[test]
fn an_empty_tag_is_a_bare_one_in_every_dialect() {
    for name in
        ["i,host=,app=x", "i,app=x,host=", "i#host=,app=x", "i[host=,,app=x]", "i;host=;app=x"]
    {
        check(&format!("{name}:1|c"), "i +app=x +host Counter(1.0)");
    }
    check("i:1|c|#host:,app:x", "i +app=x +host Counter(1.0)");
}

#[test]
fn spaces_around_a_line_are_not_part_of_it() {
    check(
        "a:5|ms \n  \n\tb:1|c|#k:v \r\n\u{feff}c:1|c|T7 \n _e{1,1}:e|  ",
        "a Timer(5.0), b +k=v Counter(1.0), c Counter(1.0) at 7, e",
    );
}

#[test]
fn without_packed_values_a_name_may_hold_colons() {
    let unpacked = Dialect { packed_values: false, ..Dialect::default() };
    for (line, expected) in [
        ("shard_-1:8000000000000000:1|c", "shard_-1:8000000000000000 Counter(1.0)"),
        ("Foo::Bar:2|ms:3|c|#k:v", "Foo::Bar +k=v Timer(2.0), Foo::Bar +k=v Counter(3.0)"),
        ("a,addr=10.0.0.1:443:5|ms", "a +addr=10.0.0.1:443 Timer(5.0)"),
        ("id:9000000000000:5|d", "id:9000000000000 Timer(5.0)"),
    ] {
        assert_eq!(describe(line, &unpacked), expected);
        assert!(may_have_colon_in_name(line.as_bytes()), "{line}");
    }
    assert_eq!(describe("a:x:y|s", &unpacked), describe("a:x:y|s", &Dialect::default()));
    for line in ["a:1:2.5|d|#k:v", "a:1|c:2|c", "a:x:1|s", "a:1:x|c"] {
        assert!(!may_have_colon_in_name(line.as_bytes()), "{line}");
    }
}

#[test]
fn text_that_is_not_pairs_stays_in_the_name() {
    for name in ["users#show", "q[0]", "q[]", "a,b", "a,", "a;b", "a;k=v;b", "a=b#c", "é ü/x"] {
        check(&format!("{name}:1|c"), &format!("{name} Counter(1.0)"));
    }
    check("users#show,k=v:1|c", "users#show +k=v Counter(1.0)");
    check("a=b#c,k=v:1|c", "a=b#c +k=v Counter(1.0)");
}

#[test]
fn dialect_switches() {
    let etsy = Dialect {
        influxdb_tags: false,
        librato_tags: false,
        signalfx_tags: false,
        unknown_types_are_counters: true,
        ..sanitizing()
    };
    for line in ["a,k=v:1|c", "a#k=v:1|", "a[k=v]:1|MS"] {
        assert_eq!(describe(line, &etsy), "ak=v Counter(1.0)");
    }
    assert_eq!(describe("a:-5|g", &Dialect { absolute_gauges: true, ..etsy }), "a Gauge(-5.0)");
}

#[test]
fn events_and_service_checks() {
    let event = |time, title: &str, text: &str, tags: &[&str]| {
        let tags = tags.iter().map(|tag| tag.to_string()).collect();
        Ok(Event { time, title: title.into(), text: text.into(), tags })
    };
    let parse = |line: &str| parse_event(line.as_bytes());
    assert_eq!(
        parse("_e{4,4}:é|b|x\\ny|d:7|h:web1|t:error|#a:b,c|c:id"),
        event(7, "é|b", "x\ny", &["host:web1", "alert_type:error", "a:b", "c"])
    );
    assert_eq!(
        parse("_sc|db|2|#a:b|m:ram\\: full|c:id"),
        event(0, "db is critical", "ram: full", &["service_check", "status:critical", "a:b"])
    );
    check(
        "_e{9,2}:hi|yo\n_e{2,1}:hi|yo\n_e{-1,2}:hi|yo\n_e{",
        "BadEvent, BadEvent, BadEvent, BadEvent",
    );
    check("_sc|db|4\n_sc||0\n_sc|db", "BadServiceCheck, BadServiceCheck, BadServiceCheck");
    check("_a:1|c", "_a Counter(1.0)");
}

proptest! {
    #![proptest_config(crate::testing::repeatable(2000))]

    #[test]
    fn decimals_round_as_the_standard_library_does(text in r"[0-9]{1,6}(\.[0-9]{0,5})?|[0-9]{0,18}\.[0-9]{1,18}") {
        prop_assert_eq!(parse_number(text.as_bytes()), Ok(text.parse().unwrap()));
    }

    #[test]
    fn long_decimals_round_as_the_standard_library_does(text in r"[0-9]{1,10}\.?[0-9]{4,16}") {
        prop_assert_eq!(parse_number(text.as_bytes()).ok(), text.parse().ok());
    }

    #[test]
    fn only_decimals_pass_for_short_decimals(text in r"[0-9]{0,3}[.\x00-\x7f]{1,2}[0-9]{0,3}") {
        let is_decimal = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        prop_assert_eq!(short_decimal(text.as_bytes()), text.parse().ok().filter(|_| is_decimal));
    }

    #[test]
    fn sanitising_what_was_stored_gives_what_sanitising_on_arrival_does(
        name in r"[ab./ \té$\x1b]{1,6}(,[kj/é]{1,2}=[v/;é ]{0,3}){0,2}",
        tags in r"([kjé ;/]{0,2}(:[v:/;é\t |]{0,4})?,){0,3}",
    ) {
        let (line, dialect) = (format!("x{name}:1|c|#{tags}"), Dialect::default());
        let Parsed::Sample(sample) = parse_packet(line.as_bytes(), &dialect)[0] else { panic!() };
        let stored = series_of(&sample, &dialect).unwrap();
        let sanitized = Sanitizer::default().series(stored.as_ref()).map(|series| series.to_key());
        prop_assert_eq!(sanitized, series_of(&sample, &sanitizing()).ok());
    }
}
