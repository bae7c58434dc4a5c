//! Holds each folder of `src` to the imports that `docs/architecture.md` allows, and finds circles between files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex::Regex;

/// Each folder, and those that it may import. It may also import whatever those may.
const LAYERS: &[(&str, &[&str])] = &[
    ("base", &[]),
    ("sketch", &["base"]),
    ("estimator", &["sketch"]),
    ("model", &["sketch"]),
    ("format", &["model"]),
    ("store", &["model"]),
    ("db", &["store", "estimator"]),
    ("input", &["db", "format"]),
    ("output", &["db", "format"]),
    ("agent", &["db", "format"]),
    ("query", &["db", "format"]),
    ("http", &["input", "output", "agent", "query"]),
    ("daemon", &["http"]),
    ("cli", &["daemon"]),
];
/// The files beside the folders. Unit tests may import `testing`, and nothing imports the others.
const ROOT_FILES: [&str; 5] = ["lib", "main", "internals", "fuzzing", "testing"];

/// A module or an item, from the crate's root.
type Item = Vec<String>;

#[derive(Default)]
struct Module {
    /// What each name that it imports stands for.
    imports: BTreeMap<String, Item>,
    /// Every path of this crate that it mentions, and whether only a test does.
    mentions: Vec<(Item, bool)>,
}

struct Crate(BTreeMap<Item, Module>);

fn read_sources(folder: &Path, module: &[String], sources: &mut BTreeMap<Item, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let child = if name == "mod" { module.to_vec() } else { [module, &[name]].concat() };
        if path.is_dir() {
            read_sources(&path, &child, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(child, fs::read_to_string(path).unwrap());
        }
    }
}

/// The paths in a tree such as `a::{b, c::{self, d}}`.
fn expand(tree: &str) -> Vec<Item> {
    let (mut paths, mut path, mut prefixes) = (Vec::new(), Item::new(), vec![0]);
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let words = piece.trim_end_matches(['{', '}', ',']).split(" as ").next().unwrap();
        let words: Vec<_> = words.split("::").map(str::trim).filter(|it| !it.is_empty()).collect();
        path.extend(words.iter().filter(|word| **word != "self").map(|word| word.to_string()));
        if piece.ends_with('{') {
            prefixes.push(path.len());
            continue;
        }
        paths.extend((!words.is_empty()).then(|| path.clone()));
        if piece.ends_with('}') {
            prefixes.pop();
        }
        path.truncate(*prefixes.last().unwrap());
    }
    paths
}

impl Crate {
    fn parse(sources: &BTreeMap<Item, String>) -> Self {
        let comments = Regex::new(r"(?m)^\s*//.*$").unwrap();
        let paths =
            Regex::new(r"(?m)^\s*(?:pub\S* )?use ([^;]+);|\b((?:crate|super)(?:::\w+)+)").unwrap();
        let mut modules = BTreeMap::<Item, Module>::new();
        for (file, source) in sources {
            let source = comments.replace_all(source, "");
            let (code, tests) = source.split_once("\nmod tests {").unwrap_or((&source, ""));
            let is_test_file = file.iter().any(|it| it.contains("test") || it == "properties");
            let module = modules.entry(file.clone()).or_default();
            let inner = [&file[..], &["tests".into()]].concat();
            for (text, here) in [(code, file), (tests, &inner)] {
                for found in paths.captures_iter(text) {
                    let tree = found.get(1).or(found.get(2)).unwrap().as_str();
                    for path in expand(tree) {
                        let ups = path.iter().take_while(|word| *word == "super").count();
                        let item = match &*path[0] {
                            "crate" => path[1..].to_vec(),
                            "super" => [&here[..here.len() - ups], &path[ups..]].concat(),
                            _ if sources.contains_key(&[file, &path[..1]].concat()) => {
                                [&file[..], &path].concat()
                            }
                            _ => continue,
                        };
                        if found.get(1).is_some() && here == file {
                            module.imports.insert(path.last().unwrap().clone(), item.clone());
                        }
                        module.mentions.push((item, is_test_file || here != file));
                    }
                }
            }
        }
        Self(modules)
    }

    /// The file that defines `item`, behind any re-exports.
    fn home(&self, item: &[String]) -> Item {
        let length = (0..=item.len()).rfind(|&length| self.0.contains_key(&item[..length]));
        let (file, rest) = item.split_at(length.unwrap_or(0));
        match rest.first().and_then(|name| self.0.get(file)?.imports.get(name)) {
            Some(imported) if imported != item => self.home(imported),
            _ => file.to_vec(),
        }
    }

    fn forbidden_imports(&self) -> BTreeSet<String> {
        let mut faults = BTreeSet::new();
        for (file, module) in self.0.iter().filter(|(file, _)| !ROOT_FILES.contains(&&*file[0])) {
            for (item, is_test) in &module.mentions {
                if !(may_import(&file[0], &item[0]) || *is_test && item[0] == "testing") {
                    faults.insert(format!("{} imports {}", file.join("/"), item.join("::")));
                }
            }
        }
        faults
    }

    /// The files that import themselves by way of others. A module and those inside it are one whole.
    fn circles(&self) -> BTreeSet<String> {
        let imported_by = |file: &Item| -> Vec<Item> {
            let mentions = self.0[file].mentions.iter().filter(|(_, is_test)| !is_test);
            let homes = mentions.map(|(item, _)| self.home(item));
            homes.filter(|home| !home.starts_with(file) && !file.starts_with(home)).collect()
        };
        let is_in_circle = |start: &&Item| {
            let (mut seen, mut unvisited) = (BTreeSet::new(), imported_by(start));
            while let Some(file) = unvisited.pop() {
                if seen.insert(file.clone()) {
                    unvisited.extend(imported_by(&file));
                }
            }
            seen.contains(*start)
        };
        self.0.keys().filter(is_in_circle).map(|file| file.join("/")).collect()
    }
}

fn may_import(folder: &str, other: &str) -> bool {
    let layer = LAYERS.iter().find(|layer| layer.0 == folder);
    let (_, below) = layer.unwrap_or_else(|| panic!("src/{folder} is not a layer"));
    folder == other || below.iter().any(|below| may_import(below, other))
}

fn this_crate() -> Crate {
    let mut sources = BTreeMap::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    Crate::parse(&sources)
}

#[test]
fn each_folder_imports_only_what_it_may() {
    let sketchd = this_crate();
    assert_eq!(sketchd.forbidden_imports(), BTreeSet::new());
    for (folder, _) in &LAYERS[1..] {
        let modules = sketchd.0.iter().filter(|(file, _)| file[0] == *folder);
        let mut mentions = modules.flat_map(|(_, module)| &module.mentions);
        assert!(mentions.any(|(item, _)| item[0] != *folder), "no import of {folder} was read");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(this_crate().circles(), BTreeSet::new());
}

#[test]
fn the_checks_find_planted_faults() {
    let sources = [
        ("db", "pub use a::A;\npub use b::{self, B};"),
        ("db/a", "use super::B;\nfn f() { crate::format::parse() }"),
        ("db/b", "use crate::{db::A, model::M};"),
        ("db/c", "use super::A;\nmod tests {\nuse crate::testing::Fixture;\n}"),
    ];
    let sources =
        sources.map(|(file, text)| (file.split('/').map(Into::into).collect(), text.into()));
    let planted = Crate::parse(&sources.into());
    assert_eq!(Vec::from_iter(planted.forbidden_imports()), ["db/a imports format::parse"]);
    assert_eq!(Vec::from_iter(planted.circles()), ["db/a", "db/b"]);
}
