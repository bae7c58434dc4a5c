//! What a line costs on its way in, by the kind of line, the way it comes, and what else is going on.
//!
//! `cargo bench --bench ingest -- [PART...]` runs some parts, or all. `docs/performance.md` explains each.

mod in_memory;
mod sender;
mod server;
#[path = "../../tests/support/mod.rs"]
mod support;
mod traffic;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: [(&str, fn()); 10] = [
    ("cores", in_memory::cores),
    ("lines", in_memory::lines),
    ("growth", in_memory::growth),
    ("ways", server::ways),
    ("churn", server::churn),
    ("flood", server::flood),
    ("everything", server::everything),
    ("graphite", server::graphite),
    ("stock", server::stock),
    ("idle", server::idle),
];

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    for name in &wanted {
        let names = PARTS.map(|part| part.0);
        assert!(names.contains(&&**name), "{name:?} is none of {names:?}");
    }
    for (name, part) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            part();
        }
    }
}
