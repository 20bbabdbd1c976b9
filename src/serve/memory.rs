//! The `--memory` setting, and how much memory the process may have.

use std::fs;
use std::path::{Component, Path, PathBuf};

use super::units;

const BYTES_MIN: usize = 128 << 20;
/// Used where the system does not say how much memory it has.
const FALLBACK_BYTES: usize = 2 << 30;

/// Reads a size, and refuses one that is too small to run in.
pub fn parse(text: &str) -> Result<usize, String> {
    match units::size(text)? as usize {
        bytes if bytes < BYTES_MIN => Err(format!("a node needs at least {}M", BYTES_MIN >> 20)),
        bytes => Ok(bytes),
    }
}

/// Half of what the machine has, or of what the process's cgroup allows. The other half is for the page
/// cache, which holds the segments.
pub fn default() -> usize {
    default_under(Path::new("/"))
}

/// `root` is where `proc` and `sys` are.
fn default_under(root: &Path) -> usize {
    let total = field(&read(root.join("proc/meminfo")), "MemTotal:").map(|kibibytes| kibibytes << 10);
    let least = cgroups(root).iter().filter_map(|cgroup| limit(cgroup)).chain(total).min();
    least.map_or(FALLBACK_BYTES, |bytes| bytes / 2).max(BYTES_MIN)
}

/// The directories of the process's cgroup and of its ancestors, whose limits hold for it too.
fn cgroups(root: &Path) -> Vec<PathBuf> {
    // A container may have its own cgroup here, with nothing in `proc` that leads to it.
    let mut dirs = vec![root.join("sys/fs/cgroup"), root.join("sys/fs/cgroup/memory")];
    let memberships = read(root.join("proc/self/cgroup"));
    for mount in read(root.join("proc/self/mountinfo")).lines() {
        if let Some((top, own)) = locate(mount, &memberships) {
            dirs.extend(own.ancestors().map(|cgroup| root.join(&top).join(cgroup)));
        }
    }
    dirs
}

/// If a line of `mountinfo` is of cgroups that limit memory: where it is mounted, and the process's cgroup
/// within that. Both are relative.
fn locate(mount: &str, memberships: &str) -> Option<(PathBuf, PathBuf)> {
    let (place, system) = mount.split_once(" - ")?;
    let controller = match system.split(' ').collect::<Vec<_>>()[..] {
        // Version 2 has one hierarchy, which names no controller.
        ["cgroup2", ..] => "",
        ["cgroup", _, options] if options.split(',').any(|option| option == "memory") => "memory",
        _ => return None,
    };
    let own = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|it| it == controller).then_some(Path::new(path))
    })?;
    let mut paths = place.split(' ').skip(3).map(unescape);
    let (shown, top) = (paths.next()?, paths.next()?);
    let own =
        own.strip_prefix(shown).ok().filter(|own| !own.components().any(|it| it == Component::ParentDir))?;
    Some((top.trim_start_matches('/').into(), own.into()))
}

fn unescape(path: &str) -> String {
    path.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\012", "\n").replace(r"\134", r"\")
}

fn limit(cgroup: &Path) -> Option<usize> {
    // Past `memory.high` a process is not killed, but it is slowed to a crawl.
    let own = ["memory.max", "memory.high", "memory.limit_in_bytes"]
        .map(|name| read(cgroup.join(name)).trim().parse().ok());
    // Version 1 also tells of the ancestors that a container cannot see.
    let inherited = field(&read(cgroup.join("memory.stat")), "hierarchical_memory_limit ");
    own.into_iter().flatten().chain(inherited).min()
}

/// The number after `name`, on the line that begins with that.
fn field(text: &str, name: &str) -> Option<usize> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

/// A file that cannot be read sets no limit.
fn read(path: PathBuf) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "31 25 0:27 / /sys/fs/cgroup/cpu rw shared:9 - cgroup cgroup rw,cpu\n\
                      32 25 0:28 / /sys/fs/cgroup/memory rw shared:10 - cgroup cgroup rw,memory\n\
                      33 25 0:29 / /sys/fs/cgroup/unified rw shared:11 - cgroup2 cgroup2 rw";
    const V2: &str = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                      30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const V1_UNLIMITED: &str = "9223372036854771712";
    const GIB_1: &str = "1073741824\n";
    const GIB_4: &str = "4294967296\n";

    /// The default in MiB, on a machine of 16 GiB that has these files under `/sys/fs`.
    fn default_with(mounts: &str, memberships: &str, files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
        };
        write("proc/meminfo", "MemTotal:       16777216 kB\nMemFree:         1024 kB\n");
        write("proc/self/mountinfo", mounts);
        write("proc/self/cgroup", memberships);
        files.iter().for_each(|(name, text)| write(&format!("sys/fs/{name}"), text));
        default_under(root.path()) >> 20
    }

    #[test]
    fn reads_sizes() {
        assert_eq!(["512M", "1.5 GiB", "4gb"].map(parse), [Ok(512 << 20), Ok(3 << 29), Ok(4 << 30)]);
        assert!(["", "4", "-1G", "lots", "4X"].map(parse).iter().all(Result::is_err));
    }

    #[test]
    fn a_service_has_the_least_limit_of_its_cgroup_and_the_ancestors() {
        let with = |slice, service, high| {
            let files = [
                ("cgroup/system.slice/memory.max", slice),
                ("cgroup/system.slice/dolmen.service/memory.max", service),
                ("cgroup/system.slice/dolmen.service/memory.high", high),
                ("cgroup/system.slice/other.service/memory.max", "1"),
            ];
            default_with(V2, "0::/system.slice/dolmen.service\n", &files)
        };
        assert_eq!(with("max\n", "max\n", "max\n"), 8192);
        assert_eq!(with("max\n", GIB_4, "max\n"), 2048);
        assert_eq!(with(GIB_1, GIB_4, "max\n"), 512);
        assert_eq!(with("max\n", GIB_4, GIB_1), 512);
        assert_eq!(with("max\n", "68719476736\n", "max\n"), 8192);
        assert_eq!(with("max\n", "4096\n", "max\n"), 128);
    }

    #[test]
    fn version_1_is_followed_by_its_memory_controller() {
        let with = |parent, own| {
            let files = [
                ("cgroup/memory/memory.limit_in_bytes", V1_UNLIMITED),
                ("cgroup/memory/a/memory.limit_in_bytes", parent),
                ("cgroup/memory/a/b:c/memory.limit_in_bytes", own),
                ("cgroup/memory/busy/memory.limit_in_bytes", "1"),
            ];
            default_with(V1, "5:cpu:/busy\n4:memory:/a/b:c\n0::/\n", &files)
        };
        assert_eq!(with(V1_UNLIMITED, V1_UNLIMITED), 8192);
        assert_eq!(with(V1_UNLIMITED, GIB_4), 2048);
        assert_eq!(with(GIB_1, GIB_4), 512);
    }

    #[test]
    fn a_container_sees_only_a_part_of_the_tree() {
        assert_eq!(default_with(V2, "0::/\n", &[("cgroup/memory.max", GIB_4)]), 2048);
        assert_eq!(default_with("", "", &[("cgroup/memory/memory.limit_in_bytes", GIB_1)]), 512);

        let mount = r"40 35 0:28 /pods/a\134x2db /sys/fs/my\040cgroups ro - cgroup cgroup rw,cpu,memory";
        let with = |file| default_with(mount, r"3:cpu,memory:/pods/a\x2db/job", &[file]);
        assert_eq!(with(("my cgroups/job/memory.limit_in_bytes", GIB_4)), 2048);
        assert_eq!(with(("my cgroups/memory.stat", "rss 7\nhierarchical_memory_limit 1073741824\n")), 512);

        let beside = [("cgroup/memory.max", GIB_4), ("other/memory.max", GIB_1)];
        assert_eq!(default_with(V2, "0::/../other\n", &beside), 2048);
    }

    #[test]
    fn a_system_that_says_nothing_gets_the_fallback() {
        assert_eq!(default_under(tempfile::tempdir().unwrap().path()), FALLBACK_BYTES);
        assert_eq!(default_with("nonsense - cgroup2", "0::/", &[("cgroup/memory.max", "lots")]), 8192);
    }
}
