//! The `--memory` setting.

use std::fs;

const BYTES_MIN: usize = 128 << 20;
/// Used where the system does not say how much memory it has.
const FALLBACK_BYTES: usize = 2 << 30;

/// Reads a size such as `512M`, `4GB` or `1.5GiB`. All units are powers of 1024.
pub fn parse(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit.to_lowercase().as_str() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    match number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(shift)
        .map(|(number, shift)| (number * 2_f64.powi(shift)) as usize)
    {
        None => Err("give a size such as 512M or 4G".into()),
        Some(bytes) if bytes < BYTES_MIN => Err(format!("a node needs at least {}M", BYTES_MIN >> 20)),
        Some(bytes) => Ok(bytes),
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
