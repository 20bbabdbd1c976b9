//! Knowing that nothing has touched the shelf, which spares a query two looks at each of its files.
//!
//! The kernel tells of a write only once it is done, but of the open before it at once. So a calm begins a
//! while after the last event, when a writer has had time to finish. What the kernel does not tell of, such
//! as a write through another link, is found by the sweep, whose reading of that file ends the calm.

use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const CALM_AFTER: Duration = Duration::from_secs(1);

/// A stretch of time in which no file was opened, changed, moved or deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Calm(Instant);

/// It holds `None` if the directory cannot be watched, and there is then never a calm.
pub struct Touches(Mutex<Option<(Watch, Instant)>>);

impl Touches {
    pub fn new(dir: &Path) -> Self {
        Self(Mutex::new(Watch::new(dir).map(|watch| (watch, Instant::now()))))
    }

    /// If two calls give the same calm, nothing was touched between them.
    pub fn calm(&self) -> Option<Calm> {
        self.calm_by(Instant::now)
    }

    /// The clock is read under the lock, so that no two calms begin at the same instant.
    fn calm_by(&self, now: impl Fn() -> Instant) -> Option<Calm> {
        let mut state = self.0.lock();
        let (watch, last) = state.as_mut()?;
        match watch.has_events() {
            Some(false) => return (now().duration_since(*last) >= CALM_AFTER).then_some(Calm(*last)),
            Some(true) => *last = now(),
            None => *state = None,
        }
        None
    }
}

#[cfg(target_os = "linux")]
struct Watch(std::os::fd::OwnedFd);

#[cfg(target_os = "linux")]
impl Watch {
    fn new(dir: &Path) -> Option<Self> {
        use rustix::fs::inotify::{CreateFlags, WatchFlags, add_watch, init};

        let events = init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        add_watch(&events, dir, WatchFlags::ALL_EVENTS - WatchFlags::ACCESS - WatchFlags::CLOSE_NOWRITE)
            .ok()?;
        Some(Self(events))
    }

    /// Whether a file has been touched since the last call. `None` once that can no longer be told.
    fn has_events(&self) -> Option<bool> {
        use rustix::fs::inotify::{ReadFlags, Reader};

        let (mut buffer, mut has_events) = ([std::mem::MaybeUninit::uninit(); 4096], false);
        let mut reader = Reader::new(&self.0, &mut buffer);
        loop {
            match reader.next().map(|event| event.events()) {
                Ok(kind) if kind.intersects(ReadFlags::IGNORED | ReadFlags::MOVE_SELF) => return None,
                // The sweep opens the directory itself every few seconds.
                Ok(kind) => has_events |= kind != ReadFlags::OPEN | ReadFlags::ISDIR,
                Err(rustix::io::Errno::WOULDBLOCK) => return Some(has_events),
                Err(_) => return None,
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
enum Watch {}

#[cfg(not(target_os = "linux"))]
impl Watch {
    fn new(_: &Path) -> Option<Self> {
        None
    }

    fn has_events(&self) -> Option<bool> {
        None
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::fs::{self, File};
    use std::io::Write;

    use super::*;

    #[test]
    fn every_way_to_change_a_file_ends_a_calm_and_a_listing_does_not() {
        let root = tempfile::tempdir().unwrap();
        let [dir, path, other] = ["shelf", "shelf/a", "b"].map(|name| root.path().join(name));
        fs::create_dir(&dir)
            .and_then(|()| fs::write(&path, "a"))
            .and_then(|()| fs::write(&other, "b"))
            .unwrap();
        let mut open_before = File::options().write(true).open(&path).unwrap();
        let (touches, mut now) = (Touches::new(&dir), Instant::now());
        let mut calms_around = |touch: &mut dyn FnMut()| {
            now += CALM_AFTER;
            let before = touches.calm_by(|| now).unwrap();
            touch();
            let at_once = touches.calm_by(|| now);
            assert_eq!(touches.calm_by(|| now + CALM_AFTER / 2), at_once);
            [at_once, touches.calm_by(|| now + CALM_AFTER)].map(|calm| calm.map(|calm| calm == before))
        };
        assert_eq!(calms_around(&mut || assert_eq!(fs::read_dir(&dir).unwrap().count(), 1)), [Some(true); 2]);
        let ended = [None, Some(false)];
        assert_eq!(calms_around(&mut || open_before.write_all(b"c").unwrap()), ended);
        assert_eq!(calms_around(&mut || open_before.set_len(0).unwrap()), ended);
        assert_eq!(calms_around(&mut || drop(File::open(&path).unwrap())), ended);
        assert_eq!(calms_around(&mut || fs::rename(&other, &path).unwrap()), ended);
        assert_eq!(calms_around(&mut || fs::remove_file(&path).unwrap()), ended);
        assert_eq!(calms_around(&mut || fs::rename(&dir, &other).unwrap()), [None; 2]);
    }
}
