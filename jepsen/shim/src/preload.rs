//! The functions that take the place of the C library's, on 64-bit Linux.
//!
//! Each has the contract of the one that it replaces, and passes its pointers on to that unchanged.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_void};
use std::fs::{self, File};
use std::io::Seek;
use std::mem::ManuallyDrop;
use std::net::Ipv4Addr;
use std::os::fd::FromRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{env, process, thread};

use crate::{HOME_VARIABLE, Home, Knob, SOURCE_VARIABLE};

const ENOSPC: c_int = 28;
const CLOCK_REALTIME: c_int = 0;
const AF_INET: u16 = 2;

static HOME: LazyLock<Option<Home>> = LazyLock::new(|| env::var_os(HOME_VARIABLE).map(|it| Home(it.into())));
/// By inode, the first byte written since the last sync. One that this process has not synced is absent.
static CHANGED_FROM: Mutex<BTreeMap<u64, u64>> = Mutex::new(BTreeMap::new());
static SYNCING: Mutex<()> = Mutex::new(());

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

#[repr(C)]
struct SocketAddress {
    family: u16,
    port: u16,
    address: [u8; 4],
    padding: [u8; 8],
}

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn bind(fd: c_int, address: *const SocketAddress, length: u32) -> c_int;
    fn prctl(option: c_int, ...) -> c_int;
    safe fn __errno_location() -> *mut c_int;
}

/// No node outlives the thread that started it, however the harness ends.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = {
    extern "C" fn end_with_parent() {
        const PR_SET_PDEATHSIG: c_int = 1;
        const SIGKILL: u64 = 9;
        // SAFETY: this option takes one number.
        unsafe { prctl(PR_SET_PDEATHSIG, SIGKILL) };
    }
    end_with_parent
};

/// Defines a function, whose body calls the C library's as `real()`.
macro_rules! replace {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty = |$real:ident| $body:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            type Function = unsafe extern "C" fn($($kind),*) -> $result;
            // SAFETY: the handle -1 is RTLD_NEXT, and the next function of this name has this signature.
            static NEXT: LazyLock<Function> = LazyLock::new(|| unsafe {
                let name = concat!(stringify!($name), "\0").as_ptr().cast();
                std::mem::transmute::<*mut c_void, Function>(dlsym(-1_isize as *mut c_void, name))
            });
            // SAFETY: the caller keeps that function's contract.
            let $real = || unsafe { NEXT($($argument),*) };
            $body
        }
    )*};
}

replace! {
    fn write(fd: c_int, bytes: *const c_void, length: usize) -> isize = |real| change(fd, None, real);
    fn writev(fd: c_int, pieces: *const c_void, count: c_int) -> isize = |real| change(fd, None, real);
    fn pwrite(fd: c_int, bytes: *const c_void, length: usize, at: i64) -> isize = |real| change(fd, Some(at), real);
    fn pwrite64(fd: c_int, bytes: *const c_void, length: usize, at: i64) -> isize = |real| change(fd, Some(at), real);
    fn fsync(fd: c_int) -> c_int = |real| sync(fd).unwrap_or_else(real);
    fn fdatasync(fd: c_int) -> c_int = |real| sync(fd).unwrap_or_else(real);
    fn clock_gettime(clock: c_int, time: *mut [i64; 2]) -> c_int = |real| {
        let ahead = (clock == CLOCK_REALTIME).then(|| inside(|home| home.feel(Knob::Clock))).flatten();
        let outcome = real();
        if let (0, Some(seconds)) = (outcome, ahead) {
            // SAFETY: the call has just written to it.
            unsafe { (*time)[0] += seconds };
        }
        outcome
    };
    fn connect(fd: c_int, address: *const SocketAddress, length: u32) -> c_int = |real| {
        // SAFETY: every kind of address begins with its family.
        if let Some(source) = source().filter(|_| unsafe { (*address).family } == AF_INET) {
            let own = SocketAddress { family: AF_INET, port: 0, address: source.octets(), padding: [0; 8] };
            // SAFETY: the length is that of `own`.
            unsafe { bind(fd, &own, size_of_val(&own) as u32) };
        }
        real()
    };
}

fn source() -> Option<Ipv4Addr> {
    env::var(SOURCE_VARIABLE).ok()?.parse().ok()
}

/// Runs the shim's own work, whose calls go straight to the C library.
fn inside<T>(work: impl FnOnce(&Home) -> Option<T>) -> Option<T> {
    if IS_INSIDE.replace(true) {
        return None;
    }
    let outcome = HOME.as_ref().and_then(work);
    IS_INSIDE.set(false);
    outcome
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A file or directory on the machine's disk.
struct Open {
    file: ManuallyDrop<File>,
    inode: u64,
    path: PathBuf,
}

impl Open {
    /// For a socket or a pipe it allocates nothing, as signal handlers write to those.
    fn on_disk(home: &Home, fd: c_int) -> Option<Self> {
        // SAFETY: the caller's descriptor is only borrowed, and never closed.
        let file = ManuallyDrop::new((fd >= 0).then(|| unsafe { File::from_raw_fd(fd) })?);
        let inode = file.metadata().ok().filter(|it| it.is_file() || it.is_dir())?.ino();
        let path = PathBuf::from(format!("/proc/self/fd/{fd}"));
        fs::read_link(&path).ok()?.starts_with(home.disk()).then_some(Self { file, inode, path })
    }
}

fn change(fd: c_int, at: Option<i64>, real: impl FnOnce() -> isize) -> isize {
    let Some((mut open, is_full)) =
        inside(|home| Some((Open::on_disk(home, fd)?, home.feel(Knob::Full).is_some())))
    else {
        return real();
    };
    if is_full {
        // SAFETY: it points to this thread's errno.
        unsafe { *__errno_location() = ENOSPC };
        return -1;
    }
    let written = real();
    if written > 0 {
        let before = |end: u64| end.saturating_sub(written as u64);
        let start = at.map_or_else(|| open.file.stream_position().map_or(0, before), |at| at as u64);
        lock(&CHANGED_FROM).entry(open.inode).and_modify(|from| *from = start.min(*from));
    }
    written
}

/// The ledger takes the place of the real sync. `None` if the descriptor is not on the disk.
fn sync(fd: c_int) -> Option<c_int> {
    inside(|home| {
        let Open { inode, path, .. } = Open::on_disk(home, fd)?;
        thread::sleep(Duration::from_millis(home.feel(Knob::Slow).unwrap_or(1) as u64));
        let _turn = lock(&SYNCING);
        let changed_from = lock(&CHANGED_FROM).insert(inode, u64::MAX).unwrap_or(0);
        if let Err(error) = home.ledger().sync(&path, changed_from) {
            eprintln!("the shim cannot record a sync: {error}");
            process::abort();
        }
        Some(0)
    })
}
