//! Scales the default limits on memory to what the process's cgroup allows.

use std::path::Path;
use std::sync::LazyLock;

use bytesize::ByteSize;

/// The memory in which the unscaled defaults all fit at once. `docs/operations.md` adds them up.
const FITS_ALL_DEFAULTS: ByteSize = ByteSize::gib(8);

static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
    let membership = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    cgroup_limit(&membership, Path::new("/sys/fs/cgroup"))
});

/// The cgroup's limit, if it is low enough to shrink the defaults.
pub fn tight_limit() -> Option<ByteSize> {
    LIMIT.map(ByteSize).filter(|&limit| limit < FITS_ALL_DEFAULTS)
}

/// A default limit, shrunk in proportion to the cgroup's.
pub fn scaled(default: ByteSize) -> ByteSize {
    tight_limit().map_or(default, |limit| scaled_to(default, limit))
}

fn scaled_to(default: ByteSize, limit: ByteSize) -> ByteSize {
    ByteSize((u128::from(default.0) * u128::from(limit.0) / u128::from(FITS_ALL_DEFAULTS.0)) as u64)
}

/// The lowest limit of the process's cgroup and those above it, in either version of cgroups.
fn cgroup_limit(membership: &str, mount: &Path) -> Option<u64> {
    let mut limits = Vec::new();
    for line in membership.lines() {
        let Some((controllers, group)) = line.split_once(':').and_then(|it| it.1.split_once(':'))
        else {
            continue;
        };
        let (root, files) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes"][..])
            }
            _ => continue,
        };
        // A container may see its own group mounted as the root, which is the last of these.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            for file in files {
                let text = std::fs::read_to_string(root.join(group).join(file));
                limits.extend(text.ok().and_then(|text| text.trim().parse::<u64>().ok()));
            }
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(membership: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::TempDir::new().unwrap();
        for (path, text) in files {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        cgroup_limit(membership, mount.path())
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let nested =
            [("a/b/memory.max", "max\n"), ("a/memory.max", "700\n"), ("c/memory.max", "1")];
        assert_eq!(limit_with("0::/a/b\n", &nested), Some(700));
        assert_eq!(limit_with("0::/\n", &[("memory.max", "9"), ("memory.high", "8")]), Some(8));
        assert_eq!(limit_with("0::/a\n", &[("a/memory.max", "max\n")]), None);
        let container = [("memory/memory.limit_in_bytes", "512\n")];
        assert_eq!(limit_with("5:cpu:/x\n4:memory:/docker/x\n0::/\n", &container), Some(512));
    }

    #[test]
    fn defaults_shrink_in_proportion() {
        assert_eq!(scaled_to(ByteSize::gib(1), ByteSize::mib(512)), ByteSize::mib(64));
    }
}
