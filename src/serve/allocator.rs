//! Settings of the C library's allocator.

/// By default glibc keeps up to eight arenas for each core, and each holds on to its own peak. Work moves
/// between many threads here, so memory would creep up until all had been at theirs.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
pub fn limit_arenas() {
    use std::ffi::c_int;

    const M_ARENA_MAX: c_int = -8;
    // SAFETY: this is its signature, and it takes any values.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    if std::env::var_os("MALLOC_ARENA_MAX").is_none()
        && let Ok(cores) = std::thread::available_parallelism()
    {
        mallopt(M_ARENA_MAX, cores.get().try_into().unwrap_or(c_int::MAX));
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn limit_arenas() {}
