//! The room that is kept free on a node's disk, for the metadata and for handoffs.

use std::path::PathBuf;

/// Unless a setting says otherwise, this much of a disk is kept free, or a tenth of a small one.
const RESERVE_BYTES: u64 = 1 << 30;

pub struct DiskReserve {
    /// Any directory on the disk.
    pub dir: PathBuf,
    pub bytes: Option<u64>,
}

impl DiskReserve {
    /// Whether the reserve is left after so many more bytes are written.
    pub fn allows(&self, bytes: u64) -> bool {
        !rustix::fs::statvfs(&self.dir).is_ok_and(|disk| {
            let [free, all] =
                [disk.f_bavail, disk.f_blocks].map(|blocks| blocks.saturating_mul(disk.f_frsize));
            free < self.bytes.unwrap_or(RESERVE_BYTES.min(all / 10)).saturating_add(bytes)
        })
    }
}
