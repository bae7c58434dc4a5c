//! The mixed load of `sketchd load udp --mixed`, and variations on it.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use sketchd::internals::input::push_mixed_line;

pub const SERIES: u32 = 200_000;
pub const LINES_IN_PACKET: usize = 10;

pub type Random = Xoshiro256PlusPlus;
/// Changes a line, which has no line feed.
pub type Variation = fn(&str, &mut Random) -> String;

/// Packets of whole lines, enough to reach nearly every series. A long run sends them round again.
pub fn packets(series: u32, vary: Variation) -> Vec<Vec<u8>> {
    let (mut random, mut line) = (Random::seed_from_u64(1), Vec::new());
    let packet = |_| {
        let mut packet = String::new();
        for _ in 0..LINES_IN_PACKET {
            line.clear();
            push_mixed_line(&mut line, series, &mut random).unwrap();
            packet += &vary(str::from_utf8(&line).unwrap().trim_end(), &mut random);
            packet.push('\n');
        }
        packet.as_bytes().to_vec()
    };
    (0..(series as usize * 8).max(1 << 20) / LINES_IN_PACKET).map(packet).collect()
}

pub fn unchanged(line: &str, _: &mut Random) -> String {
    line.to_owned()
}

/// Each timer's value four times.
pub fn packed(line: &str, _: &mut Random) -> String {
    let (name, rest) = line.split_once(':').unwrap();
    let (value, fields) = rest.split_once('|').unwrap();
    let copies = if fields.starts_with(['d', 'h', 'm']) { 4 } else { 1 };
    format!("{name}:{}|{fields}", vec![value; copies].join(":"))
}

pub fn shuffled(line: &str, random: &mut Random) -> String {
    let (start, tags) = line.split_once('#').unwrap();
    let mut tags: Vec<_> = tags.split(',').collect();
    tags.shuffle(random);
    format!("{start}#{}", tags.join(","))
}

/// With the 64 digits of a container's id, which is the same for a pod.
pub fn in_container(line: &str, _: &mut Random) -> String {
    format!("{line}|c:{:0>64}", &line[line.len() - 5..])
}
