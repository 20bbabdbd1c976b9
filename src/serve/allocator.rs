//! Settings of the C library's allocator.

pub use library::{give_back, limit_arenas};

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
mod library {
    use std::ffi::c_int;

    // SAFETY: these are their signatures, and they take any values.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
        safe fn malloc_trim(kept_bytes: usize) -> c_int;
    }

    /// By default glibc keeps up to eight arenas for each core, and each holds on to its own peak. Work moves
    /// between many threads here, so memory would creep up until all had been at theirs.
    pub fn limit_arenas() {
        const M_ARENA_MAX: c_int = -8;
        if std::env::var_os("MALLOC_ARENA_MAX").is_none()
            && let Ok(cores) = std::thread::available_parallelism()
        {
            mallopt(M_ARENA_MAX, cores.get().try_into().unwrap_or(c_int::MAX));
        }
    }

    /// Returns free pages to the system, such as those that reading the catalog has used.
    pub fn give_back() {
        malloc_trim(0);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod library {
    pub fn limit_arenas() {}

    pub fn give_back() {}
}
