//! One thread walks the tree into a bounded buffer, many hash, and a semaphore caps the open files.
//!
//! `sync` and `thread` come from the parent module, so that `benches/peers` can run this file on OS threads too.

use super::sync::{Mutex, Semaphore, mpsc};
use super::thread;
use sha2::{Digest, Sha256};
use std::fs::{self, File, FileType};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Paths that the walker may be ahead by. The further ahead it is, the sooner the progress bar knows its length.
const BUFFERED_PATHS: usize = 4096;
const READ_BYTES: usize = 64 << 10;

pub type Hash = [u8; 32];
/// A file and its hash, or whatever could not be read and why.
pub type Entry = (PathBuf, io::Result<Hash>);

pub struct Pipeline {
    hashers: usize,
    open_files: Semaphore,
    /// Bytes so far. ORDERING: Relaxed, as they are only shown.
    pub found: AtomicU64,
    pub hashed: AtomicU64,
}

impl Pipeline {
    pub fn new(hashers: usize, open_files: usize) -> Self {
        Self { hashers, open_files: Semaphore::new(open_files), found: AtomicU64::new(0), hashed: AtomicU64::new(0) }
    }

    /// Hashes every regular file under `root`, and sorts them by the path's bytes. It fails only if a spawn does.
    pub fn run(&self, root: &Path) -> io::Result<Vec<Entry>> {
        let (sender, receiver) = mpsc::sync_channel::<PathBuf>(BUFFERED_PATHS);
        let receiver = Mutex::new(receiver);
        let next_path = || receiver.lock().unwrap().recv().ok();
        let hash_all = || {
            let (mut bytes, mut entries) = (vec![0; READ_BYTES], Vec::new());
            while let Some(path) = next_path() {
                let hash = self.hash(&path, path == root, &mut bytes);
                entries.push((path, hash));
            }
            entries
        };
        let mut entries = thread::scope(|scope| {
            let hashers = (0..self.hashers).map(|_| thread::Builder::new().spawn_scoped(scope, hash_all));
            let hashers = hashers.collect::<io::Result<Vec<_>>>()?;
            // This thread is the walker. Dropping the sender, here or on the way out above, ends the hashers.
            let mut entries = self.walk(root, sender);
            entries.extend(hashers.into_iter().flat_map(|hasher| hasher.join().unwrap()));
            io::Result::Ok(entries)
        })?;
        // Not as `Path`s, which compare part by part and so put `a/b` before `a.b`.
        entries.sort_by(|(a, _), (b, _)| a.as_os_str().cmp(b.as_os_str()));
        Ok(entries)
    }

    /// Sends each regular file, and returns what it could not read. It follows no symbolic link but `root` itself.
    fn walk(&self, root: &Path, files: mpsc::SyncSender<PathBuf>) -> Vec<Entry> {
        let (mut pending, mut failures) = (Vec::new(), Vec::new());
        match fs::metadata(root) {
            Ok(found) if found.is_dir() || found.is_file() => {
                self.count(&found);
                pending.push((root.to_owned(), found.file_type()));
            }
            Ok(_) => failures.push((root.to_owned(), Err(io::Error::other("not a folder or a regular file")))),
            Err(error) => failures.push((root.to_owned(), Err(error))),
        }
        while let Some((path, kind)) = pending.pop() {
            if kind.is_file() {
                files.send(path).expect("the receiver outlives the walk");
            } else if kind.is_dir()
                && let Err(error) = self.list(&path, &mut pending, &mut failures)
            {
                failures.push((path, Err(error)));
            }
        }
        failures
    }

    /// Lists a whole folder before any of it is sent. A walker that waited for room in the buffer with the last
    /// permit in its hand would deadlock with the hashers.
    fn list(&self, folder: &Path, pending: &mut Vec<(PathBuf, FileType)>, failures: &mut Vec<Entry>) -> io::Result<()> {
        let _permit = self.open_files.acquire();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            match entry.metadata() {
                Ok(found) => {
                    self.count(&found);
                    pending.push((entry.path(), found.file_type()));
                }
                Err(error) => failures.push((entry.path(), Err(error))),
            }
        }
        Ok(())
    }

    fn count(&self, found: &fs::Metadata) {
        if found.is_file() {
            self.found.fetch_add(found.len(), Relaxed);
        }
    }

    fn hash(&self, path: &Path, follow: bool, bytes: &mut [u8]) -> io::Result<Hash> {
        let _permit = self.open_files.acquire();
        // The path may have become a link or a FIFO since the walker saw it.
        let flags = libc::O_NONBLOCK | if follow { 0 } else { libc::O_NOFOLLOW };
        let mut file = File::options().read(true).custom_flags(flags).open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("no longer a regular file"));
        }
        let mut hasher = Sha256::new();
        loop {
            match file.read(bytes) {
                Ok(0) => return Ok(hasher.finalize().into()),
                Ok(length) => {
                    hasher.update(&bytes[..length]);
                    self.hashed.fetch_add(length as u64, Relaxed);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}
