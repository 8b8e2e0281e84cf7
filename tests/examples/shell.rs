//! Starting an example from a shell, which can set its limits and redirect its output.

use crate::support::output_of;
use std::process::{Command, Output};

/// Runs `command` from a shell, after the commands in `setup`.
pub fn after_shell(setup: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell.arg("-c").arg(format!("{setup} && exec \"$0\" \"$@\"")).arg(command.get_program()).args(command.get_args());
    shell
}

/// Runs `command` with its standard output a pipe that nobody reads any more.
pub fn with_reader_gone(command: &Command) -> Output {
    let folder = tempfile::tempdir().unwrap();
    // The shell makes the pipe, as one made here could be inherited for a moment by another test's child.
    let mut shell = after_shell(r#"mkfifo "$PIPE" && exec 3<>"$PIPE" >"$PIPE" 3<&-"#, command);
    output_of(shell.env("PIPE", folder.path().join("pipe")))
}
