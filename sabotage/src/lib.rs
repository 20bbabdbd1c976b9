//! What the fault tests need from inside a node: bugs that they must catch, and steps to stop at.
//!
//! Without the feature `armed`, which only test builds have, every function here is empty. With it, a
//! node obeys the directory that `DOLMEN_SABOTAGE` names:
//!
//! | File | Effect |
//! |---|---|
//! | `planted` | Holds the name of a [`Bug`]. It is read once. |
//! | `stop-at` | Holds a step. The first process to get there renames it to `stopped-PID`, and freezes. |

/// A bug of the kind that comparable systems have shipped.
#[derive(Debug, Clone, Copy)]
pub enum Bug {
    /// The journal counts entries as durable at once, and syncs them with the next.
    AcknowledgeBeforeSync,
    /// A handoff is published wherever the offset stands.
    PublishWithoutOffsetCheck,
    /// A read takes the node's own state as it is.
    ReadWithoutReadIndex,
    /// A realtime node stops serving a slice before its segments are served.
    DropBeforeLoad,
}

impl Bug {
    /// Whether this process is to have it.
    #[inline]
    pub fn is_planted(self) -> bool {
        #[cfg(feature = "armed")]
        return armed::PLANTED.as_ref().is_some_and(|name| *name == format!("{self:?}"));
        #[cfg(not(feature = "armed"))]
        false
    }
}

/// Marks the moment at which some `work`, such as a handoff, has reached a `stage`. Its name is `work:stage`.
#[inline]
pub fn step(work: &str, stage: &str) {
    #[cfg(feature = "armed")]
    armed::stop_if_asked(work, stage);
    let _ = (work, stage);
}

#[cfg(feature = "armed")]
mod armed {
    use std::path::PathBuf;
    use std::sync::LazyLock;
    use std::time::Duration;
    use std::{env, fs, process, thread};

    use rustix::process::{Signal, getpid, kill_process};

    static DIR: LazyLock<Option<PathBuf>> = LazyLock::new(|| env::var_os("DOLMEN_SABOTAGE").map(Into::into));
    pub static PLANTED: LazyLock<Option<String>> =
        LazyLock::new(|| fs::read_to_string(DIR.as_ref()?.join("planted")).ok());

    pub fn stop_if_asked(work: &str, stage: &str) {
        let Some(dir) = &*DIR else { return };
        let order = dir.join("stop-at");
        if fs::read_to_string(&order).is_ok_and(|step| step.split_once(':') == Some((work, stage)))
            && fs::rename(order, dir.join(format!("stopped-{}", process::id()))).is_ok()
        {
            let _ = kill_process(getpid(), Signal::STOP);
            // Another thread may be the one to take the signal, a moment later.
            thread::sleep(Duration::from_millis(100));
        }
    }
}
