//! The `checksum` example, against `find` and `sha256sum`.

use crate::shell::*;
use crate::support::*;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::{ffi::OsStrExt, net::UnixListener, process::CommandExt};
use std::process::{Command, Stdio};
use std::{path::Path, ptr};
use tempfile::TempDir;

const EMPTY: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

fn checksum(path: impl AsRef<OsStr>) -> Command {
    let mut command = example("checksum");
    command.arg(path);
    command
}

/// A folder of files, each holding its own name.
fn tree<N: AsRef<[u8]>>(names: impl IntoIterator<Item = N>) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for name in names {
        let path = root.path().join(OsStr::from_bytes(name.as_ref()));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, name).unwrap();
    }
    root
}

#[track_caller]
fn assert_as_sha256sum(command: &mut Command, path: &Path, lines: usize) {
    let script = r#"find -H "$0" -type f -print0 | LC_ALL=C sort -z | xargs -0r sha256sum --"#;
    let (ours, theirs) = (success_of(command), success_of(Command::new("sh").args(["-c", script]).arg(path)));
    assert_eq!(ours.stdout.escape_ascii().to_string(), theirs.stdout.escape_ascii().to_string());
    assert_eq!((text(&ours.stdout).lines().count(), &*text(&ours.stderr)), (lines, ""));
}

#[test]
fn odd_names_and_sizes_come_out_as_in_sha256sum() {
    let names: [&[u8]; 11] = [
        b"a/b",
        b"a.b",
        b"a0",
        b"B",
        b".hidden",
        b"-",
        b" \t*",
        b"back\\slash",
        b"new\nline/x",
        b"\xff\xfe",
        b"\xc3\xa9",
    ];
    let root = tree(names);
    for size in [0, 65_535, 65_536, 200_001] {
        fs::write(root.path().join(size.to_string()), (0..size).map(|n| (n % 251) as u8).collect::<Vec<_>>()).unwrap();
    }
    assert_as_sha256sum(&mut checksum(root.path()), root.path(), 15);
}

/// Spelled out, because sha256sum has escaped it only since coreutils 9.
#[test]
fn a_carriage_return_is_escaped() {
    let root = tree([""; 0]);
    fs::write(root.path().join("a\rb"), "").unwrap();
    assert_eq!(text(&success_of(checksum(".").current_dir(&root)).stdout), format!("\\{EMPTY}  ./a\\rb\n"));
}

#[test]
fn links_fifos_and_sockets_are_passed_over() {
    let root = tree(["folder/file"]);
    for (target, link) in [("folder", "to-folder"), ("folder/file", "to-file"), ("nowhere", "dangling"), (".", "loop")]
    {
        symlink(target, root.path().join(link)).unwrap();
    }
    success_of(Command::new("mkfifo").arg(root.path().join("fifo")));
    let _socket = UnixListener::bind(root.path().join("socket")).unwrap();
    assert_as_sha256sum(&mut checksum(root.path()), root.path(), 1);
}

#[test]
fn dir_may_be_empty_a_file_a_link_or_end_in_slashes() {
    let root = tree(["folder/one", "folder/two"]);
    fs::create_dir(root.path().join("empty")).unwrap();
    symlink("folder", root.path().join("to-folder")).unwrap();
    symlink("folder/one", root.path().join("to-file")).unwrap();
    let cases = [("empty", 0), ("folder/one", 1), ("to-file", 1), ("to-folder", 2), ("folder/", 2), ("folder/.", 2)];
    for (name, lines) in cases {
        let path = root.path().join(name);
        assert_as_sha256sum(&mut checksum(&path), &path, lines);
    }
}

#[test]
fn a_dir_that_cannot_be_hashed_is_an_error() {
    let root = tree(["file"]);
    success_of(Command::new("mkfifo").arg(root.path().join("fifo")));
    for (name, cause) in [("missing", "No such file"), ("file/", "Not a directory"), ("fifo", "not a folder")] {
        let output = output_of(checksum(name).current_dir(&root));
        assert_eq!((output.status.code(), &*text(&output.stdout)), (Some(1), ""));
        assert_mentions(&text(&output.stderr), &[name, cause]);
    }
}

#[test]
fn what_is_unreadable_gets_a_message_and_the_rest_is_hashed() {
    let root = tree(["tree/a", "tree/secret\nfile", "tree/closed/x", "tree/list-only/y", "tree/z"]);
    let set_mode = |name, mode| fs::set_permissions(root.path().join(name), Permissions::from_mode(mode)).unwrap();
    // A copy, because another user may not be able to reach the build folder. Made by a child, because a descriptor
    // that was open here for writing could be inherited by another test's child, and keep the copy from running.
    success_of(Command::new("cp").arg(example("checksum").get_program()).arg(root.path()));
    ["", "checksum", "tree", "tree/a", "tree/z"].into_iter().for_each(|name| set_mode(name, 0o755));
    let barred = [("tree/secret\nfile", 0), ("tree/closed", 0), ("tree/list-only", 0o444)];
    barred.into_iter().for_each(|(name, mode)| set_mode(name, mode));

    let mut command = Command::new(root.path().join("checksum"));
    // SAFETY: it has no preconditions.
    if unsafe { libc::geteuid() } == 0 {
        // Root can read anything.
        command.uid(65534).gid(65534);
    }
    let output = output_of(command.arg("tree").current_dir(&root));
    barred.into_iter().for_each(|(name, _)| set_mode(name, 0o755));

    let readable = success_of(Command::new("sha256sum").args(["tree/a", "tree/z"]).current_dir(&root));
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(1), text(&readable.stdout)));
    let stderr = text(&output.stderr);
    assert_mentions(&stderr, &["tree/closed", "tree/list-only/y", r"tree/secret\nfile"]);
    assert_eq!(stderr.lines().map(|line| line.contains("Permission denied")).collect::<Vec<_>>(), [true; 3]);
}

#[test]
fn a_low_limit_on_descriptors_only_slows_it() {
    let root = tree((0..300).map(|n| format!("{}/{n}", "deep/".repeat(n % 20 + 1))));
    let mut command = checksum(root.path());
    command.args(["--threads=200", "--open-files=200"]);
    assert_as_sha256sum(after_shell("ulimit -n 8", &command).env("SETPARK_SLICE_US", "100"), root.path(), 300);
}

#[test]
fn one_thread_and_one_permit_get_through_more_files_than_the_buffer_holds() {
    let root = tree(["file"]);
    (0..4500).for_each(|n| fs::hard_link(root.path().join("file"), root.path().join(n.to_string())).unwrap());
    assert_as_sha256sum(checksum(root.path()).args(["--threads=1", "--open-files=1"]), root.path(), 4501);
}

#[test]
fn bad_flags_variables_and_outputs_are_errors_and_not_panics() {
    let root = tree(["file"]);
    let cases = [
        ("true", "--threads=0", 2, "--threads"),
        ("true", "--open-files=0", 2, "--open-files"),
        ("true", "--threads=99999999999", 2, "--threads"),
        ("export SETPARK_CPUS=0", "--threads=1", 1, "SETPARK_CPUS"),
        ("export SETPARK_SLICE_US=soon", "--threads=1", 1, "SETPARK_SLICE_US"),
        ("export SETPARK_CPUS=1 && ulimit -v 1000000", "--threads=10000", 1, "ulimit -v"),
        ("exec >/dev/full", "--threads=1", 1, "No space left"),
    ];
    for (setup, flag, status, cause) in cases {
        let output = output_of(&mut after_shell(setup, checksum(root.path()).arg(flag)));
        assert_mentions(&text(&output.stderr), &[cause]);
        assert_eq!(output.status.code(), Some(status), "{}", text(&output.stderr));
    }
    assert_mentions(&text(&success_of(&mut checksum("--help")).stdout), &["DIR", "--threads", "--open-files"]);

    let output = with_reader_gone(&checksum(root.path()));
    assert_eq!((output.status.code(), &*text(&output.stderr)), (Some(1), ""));
}

#[test]
fn a_long_run_draws_a_bar_on_a_terminal() {
    let root = tree([""; 0]);
    fs::File::create(root.path().join("sparse")).unwrap().set_len(1 << 40).unwrap();
    let (mut screen, mut terminal) = (0, 0);
    let size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the pointers are valid or null, and the two new descriptors are ours.
    let (mut screen, terminal) = unsafe {
        assert_eq!(libc::openpty(&mut screen, &mut terminal, ptr::null_mut(), ptr::null(), &size), 0);
        [screen, terminal].into_iter().for_each(|end| _ = libc::fcntl(end, libc::F_SETFD, libc::FD_CLOEXEC));
        (fs::File::from_raw_fd(screen), OwnedFd::from_raw_fd(terminal))
    };
    // `timeout` ends the run even if this process dies first.
    let mut command = Command::new("timeout");
    command.arg(DEADLINE.as_secs().to_string()).arg(example("checksum").get_program()).arg(root.path());
    let mut child =
        command.env("TERM", "xterm").env_remove("NO_COLOR").stdout(Stdio::null()).stderr(terminal).spawn().unwrap();
    drop(command);
    let (mut shown, mut bytes) = (String::new(), [0; 1024]);
    while !shown.contains("/1.00 TiB")
        && let Ok(length @ 1..) = screen.read(&mut bytes)
    {
        shown += &text(&bytes[..length]);
    }
    // SAFETY: the child has not been waited for, so the id is still its own.
    unsafe { libc::kill(child.id() as i32, libc::SIGTERM) };
    child.wait().unwrap();
    assert_mentions(&shown, &["░", "/1.00 TiB"]);
}
