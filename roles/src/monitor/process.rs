//! What the system says of the process and its disk. A figure that it does not give is left out.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::readings::{Kind, Readings};

/// The unit of the times in `/proc`, whatever the kernel's own rate.
const TICKS_PER_SECOND: f64 = 100.0;

/// It may block.
pub fn read(data_dir: &Path, out: &mut Readings) {
    if let Some(ticks) = fs::read_to_string("/proc/self/stat").ok().as_deref().and_then(cpu_ticks) {
        let seconds = ticks as f64 / TICKS_PER_SECOND;
        out.single(Kind::Counter, "process_cpu_seconds", "Time on a core, user and system", seconds);
    }
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = |name: &str| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name))?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    };
    let size = |name| field(name).map(|kibibytes| kibibytes << 10);
    let files = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as u64);
    let disk = rustix::fs::statvfs(data_dir).ok();
    let [free, all] = disk.map_or([None; 2], |disk| {
        [disk.f_bavail, disk.f_blocks].map(|blocks| Some(blocks.saturating_mul(disk.f_frsize)))
    });
    for (name, help, value) in [
        ("process_resident_memory_bytes", "Resident memory, with mapped segments", size("VmRSS:")),
        ("process_virtual_memory_bytes", "Address space", size("VmSize:")),
        ("process_threads", "Threads", field("Threads:")),
        ("process_open_fds", "Open files and sockets", files),
        ("process_max_fds", "The limit on open files", getrlimit(Resource::Nofile).current),
        ("dolmen_memory_bytes", "Resident memory, without mapped files", size("RssAnon:")),
        ("dolmen_disk_free_bytes", "Free room on the data directory's disk", free),
        ("dolmen_disk_size_bytes", "The size of that disk", all),
    ] {
        value.into_iter().for_each(|value| out.gauge(name, help, value));
    }
}

fn cpu_ticks(stat: &str) -> Option<u64> {
    // The program's name comes before, in brackets, and may hold anything.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<u64>().ok()).sum()
}
