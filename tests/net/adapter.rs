//! `Pollable`, on each kind of file.

use crate::support::{MS, everywhere, within_deadline};
use crate::{let_others_wait, pattern, without_spares};
use setpark::{net::Pollable, thread};
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::process::{Command, Stdio};
use std::{ptr, time::Duration};

/// Sends more than a pipe holds, so that both ends have to wait.
fn stream_through(reader: impl AsFd + Send, writer: impl AsFd + Send) {
    let (mut reader, mut writer, bytes) = (Pollable::new(reader), Pollable::new(writer), pattern(300_000));
    let mut received = vec![0; 2 * bytes.len()];
    thread::scope(|scope| {
        scope.spawn(|| reader.read_exact(&mut received).unwrap());
        let_others_wait();
        assert_eq!(writer.write(&bytes).unwrap(), bytes.len());
        let buffers: Vec<_> = bytes.chunks(5000).map(IoSlice::new).collect();
        assert_eq!(writer.write_vectored(&buffers).unwrap(), bytes.len());
    });
    assert!(received == bytes.repeat(2));
    // SAFETY: the call takes no pointer.
    let flags = [reader.as_raw_fd(), writer.as_raw_fd()].map(|fd| unsafe { libc::fcntl(fd, libc::F_GETFL) });
    assert_eq!(flags.map(|flags| flags & libc::O_NONBLOCK), [0, 0]);
}

#[test]
fn a_pipe_parks_at_both_ends() {
    let scenario = || io::pipe().map(|(reader, writer)| stream_through(reader, writer)).unwrap();
    without_spares(scenario);
    everywhere(|_| scenario());
    within_deadline("an OS thread", scenario);
}

#[test]
fn a_named_pipe_parks_at_both_ends() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fifo");
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    let writer = File::options().read(true).write(true).open(&path).unwrap();
    without_spares(|| stream_through(File::open(&path).unwrap(), writer));
}

#[test]
fn a_terminal_parks_its_reader() {
    let (mut keyboard, mut terminal) = (0, 0);
    // SAFETY: the two are writable, the rest may be null, and on success both descriptors are ours.
    let (mut keyboard, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut keyboard, &mut terminal, ptr::null_mut(), ptr::null(), ptr::null()), 0);
        (File::from_raw_fd(keyboard), File::from_raw_fd(terminal))
    };
    without_spares(|| {
        let reader = thread::spawn(|| Pollable::new(terminal).read(&mut [0; 16]).unwrap());
        let_others_wait();
        keyboard.write_all(b"line\n").unwrap();
        assert_eq!(reader.join().unwrap(), 5);
    });
}

#[test]
fn a_childs_input_and_output_park() {
    let mut child = Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    without_spares(|| stream_through(child.stdout.take().unwrap(), child.stdin.take().unwrap()));
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_closed_end_ends_the_wait_at_the_other() {
    without_spares(|| {
        let ((reader, writer), (unread, full)) = (io::pipe().unwrap(), io::pipe().unwrap());
        let reading = thread::spawn(|| Pollable::new(reader).read(&mut [0]).unwrap());
        let writing = thread::spawn(|| Pollable::new(full).write_all(&vec![0; 4 << 20]).unwrap_err().kind());
        let_others_wait();
        drop((writer, unread));
        assert_eq!((reading.join().unwrap(), writing.join().unwrap()), (0, ErrorKind::BrokenPipe));
    });
}

#[test]
fn timeouts_end_waits_in_both_directions() {
    let scenario = || {
        let (reader, writer) = io::pipe().unwrap();
        let (mut reader, mut writer) = (Pollable::new(reader), Pollable::new(writer));
        assert_eq!(reader.set_read_timeout(Some(Duration::ZERO)).unwrap_err().kind(), ErrorKind::InvalidInput);
        reader.set_read_timeout(Some(MS)).and(writer.set_write_timeout(Some(MS))).unwrap();
        assert_eq!(reader.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(reader.read(&mut []).unwrap(), 0);
        let written = writer.write(&vec![0; 4 << 20]).unwrap();
        assert_eq!(writer.write(&[0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(writer);
        assert_eq!(io::copy(&mut reader.into_inner(), &mut io::sink()).unwrap(), written as u64);
    };
    without_spares(scenario);
    within_deadline("an OS thread", scenario);
}

#[test]
fn files_that_epoll_refuses_work_as_in_std() {
    without_spares(|| {
        let (mut file, bytes, mut read) = (Pollable::new(tempfile::tempfile().unwrap()), pattern(100_000), Vec::new());
        file.write_all(&bytes).unwrap();
        file.get_ref().rewind().unwrap();
        file.read_to_end(&mut read).unwrap();
        assert!(read == bytes);
        assert_eq!(Pollable::new(File::open("/dev/null").unwrap()).read(&mut [0]).unwrap(), 0);
        assert_eq!(Pollable::new(File::open("/").unwrap()).read(&mut [0]).unwrap_err().kind(), ErrorKind::IsADirectory);
        // There will be no event, so it has to try again by itself.
        let mut results = [Err(ErrorKind::WouldBlock.into()), Ok(7)].into_iter();
        assert_eq!(file.read_with(|_| results.next().unwrap()).unwrap(), 7);
    });
}

#[test]
fn any_non_blocking_call_can_be_made_to_park() {
    // SAFETY: the call takes no pointer, and the descriptor is ours.
    let counter = Pollable::new(unsafe { File::from_raw_fd(libc::eventfd(0, libc::EFD_NONBLOCK | libc::EFD_CLOEXEC)) });
    let add = |amount: u64| counter.write_with(|mut file| file.write(&amount.to_ne_bytes())).unwrap();
    let take = || {
        let mut value = [0; 8];
        counter.read_with(|mut file| file.read(&mut value)).map(|_| u64::from_ne_bytes(value)).unwrap()
    };
    without_spares(|| {
        thread::scope(|scope| {
            // The second has to wait for room.
            scope.spawn(|| [u64::MAX - 1, 5].map(add));
            assert_eq!([take(), take()], [u64::MAX - 1, 5]);
        });
    });
}
