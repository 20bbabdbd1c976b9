//! What is done to a machine's files from outside.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use dolmen_shim::{Entry, Home, Ledger};
use fastrand::Rng;

/// Every file under a directory, with its length. One that is deleted meanwhile is left out.
pub fn files(dir: &Path) -> BTreeMap<PathBuf, u64> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => found.extend(files(&entry.path())),
            Ok(metadata) => _ = found.insert(entry.path(), metadata.len()),
            Err(_) => {}
        }
    }
    found
}

pub fn wipe(home: &Home) -> io::Result<()> {
    let _ = fs::remove_dir_all(home.disk());
    fs::create_dir_all(home.disk())?;
    home.ledger().start_from(&home.disk())
}

/// Leaves on a stopped machine's disk only what was synced, and returns how many files that changes. With a
/// `mercy` above 0, that share of the directories are kept as they are, and of the files a part of the rest.
pub fn lose_power(home: &Home, mercy: f32, random: &mut Rng) -> io::Result<usize> {
    let (disk, before) = (home.disk(), home.0.join("before"));
    let (root, lengths) = (Entry::of(&disk)?, files(&disk));
    fs::rename(&disk, &before)?;
    Rewind { ledger: home.ledger(), mercy, random }.restore(&root, &before, &disk)?;
    fs::remove_dir_all(before)?;
    home.ledger().start_from(&disk)?;
    let after = files(&disk);
    let changed = lengths.iter().filter(|&(path, length)| after.get(path) != Some(length)).count();
    Ok(changed + after.keys().filter(|path| !lengths.contains_key(*path)).count())
}

struct Rewind<'a> {
    ledger: Ledger,
    mercy: f32,
    random: &'a mut Rng,
}

impl Rewind<'_> {
    /// `old` is what had the entry's name when the power went, if anything did.
    fn restore(&mut self, entry: &Entry, old: &Path, new: &Path) -> io::Result<()> {
        let is_spared = self.random.f32() < self.mercy && Entry::of(old).is_ok_and(|it| it.id == entry.id);
        if entry.is_dir {
            fs::create_dir(new)?;
            let entries = if is_spared { Entry::list(old)? } else { self.ledger.entries(&entry.id)? };
            return entries
                .iter()
                .try_for_each(|it| self.restore(it, &old.join(&it.name), &new.join(&it.name)));
        }
        let mut bytes = self.ledger.bytes(&entry.id)?;
        if is_spared {
            let (synced, written) = (bytes.len(), fs::read(old)?);
            bytes = written[..self.random.usize(synced.min(written.len())..=written.len())].into();
        }
        fs::write(new, bytes)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Damage {
    Flip,
    Truncate,
}

/// Damages one of some files in place, and tells which and where.
pub fn damage(files: BTreeMap<PathBuf, u64>, damage: Damage, random: &mut Rng) -> Option<(PathBuf, u64)> {
    // A large file is likelier, but not so much that the small ones are never tried.
    let lots = files.iter().flat_map(|file| std::iter::repeat_n(file, file.1.isqrt() as usize));
    let (path, length) = random.choice(Vec::from_iter(lots)).map(|(path, &length)| (path.clone(), length))?;
    let (file, at, mut byte) =
        (OpenOptions::new().read(true).write(true).open(&path).ok()?, random.u64(..length), [0]);
    let done = match damage {
        Damage::Truncate => file.set_len(at),
        Damage::Flip => file
            .read_exact_at(&mut byte, at)
            .and_then(|()| file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], at)),
    };
    done.ok().map(|()| (path, at))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// With real programs, through the real shim.
    #[test]
    fn a_power_loss_takes_all_that_was_not_synced_and_nothing_else() {
        let dir = tempfile::tempdir().unwrap();
        let (home, shim) = (Home(dir.path().canonicalize().unwrap()), dir.path().join("shim.so"));
        fs::write(&shim, crate::world::SHIM).and_then(|()| wipe(&home)).unwrap();
        let script = "
            for name in kept deleted renamed; do printf old >$name; sync $name; done
            printf old >nameless-bytes; mkdir dir; sync .
            printf new >>kept; sync kept; printf lost >>kept
            printf lost >dir/unnamed; sync dir/unnamed
            rm deleted; mv renamed elsewhere";
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(home.disk());
        assert!(
            shell
                .env("LD_PRELOAD", shim)
                .env(dolmen_shim::HOME_VARIABLE, &home.0)
                .status()
                .unwrap()
                .success()
        );

        assert_eq!(lose_power(&home, 0.0, &mut Rng::with_seed(1)).unwrap(), 6);
        let show = |path: PathBuf| {
            format!(
                "{}={}",
                path.strip_prefix(home.disk()).unwrap().display(),
                fs::read_to_string(&path).unwrap()
            )
        };
        let left: Vec<_> = files(&home.disk()).into_keys().map(show).collect();
        assert_eq!(left, ["deleted=old", "kept=oldnew", "nameless-bytes=", "renamed=old"]);
        assert_eq!(lose_power(&home, 0.0, &mut Rng::with_seed(1)).unwrap(), 0);
    }
}
