//! The `--memory` setting.

use std::fs;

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

/// Half of what the machine or the container has. The other half is for the page cache, which holds
/// the segments.
pub fn default() -> usize {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let meminfo = read("/proc/meminfo");
    let total = meminfo
        .strip_prefix("MemTotal:")
        .and_then(|rest| rest.split_whitespace().next()?.parse::<usize>().ok());
    let container = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
        .map(|path| read(path).trim().parse().ok());
    let least = container.into_iter().flatten().chain(total.map(|kibibytes| kibibytes << 10)).min();
    least.map_or(FALLBACK_BYTES, |bytes| bytes / 2).max(BYTES_MIN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes() {
        assert_eq!(["512M", "1.5 GiB", "4gb"].map(parse), [Ok(512 << 20), Ok(3 << 29), Ok(4 << 30)]);
        assert!(["", "4", "-1G", "lots", "4X"].map(parse).iter().all(Result::is_err));
    }
}
