//! RUSTSEC-2021-0124. tokio's `oneshot::Sender::send` marked its value as sent even on a closed channel, and only then
//! took it back. A `try_recv` in between took the value too. `scripts/sim` runs this.

use setpark::sim::{self, Explorer, FailureKind};
use std::thread;

/// The value must end up with exactly one side. It is a number, so that taking it twice frees nothing twice.
macro_rules! send_beside_close {
    ($tokio:ident) => {
        || {
            let (sender, mut receiver) = $tokio::sync::oneshot::channel();
            let sending = thread::spawn(move || sender.send(7));
            receiver.close();
            let received = receiver.try_recv().is_ok();
            assert_eq!(sending.join().unwrap().is_ok(), received);
        }
    };
}

#[test]
fn the_race_is_found_in_the_old_release() {
    let test = send_beside_close!(tokio_old);
    let failure = Explorer::new().schedules(10_000).run(test).expect_err("the bug was not found");
    let report = failure.to_string();
    println!("{report}");
    assert!(failure.kind() == FailureKind::Panic && failure.repeats(), "{report}");
    let is_in_tokio = |line: &str| line.contains("tokio-0.2.25/src/");
    assert!(report.lines().any(|line| line.contains("PREEMPTED") && is_in_tokio(line)), "{report}");
    assert_eq!(sim::replay(failure.seed(), test).unwrap_err().kind(), FailureKind::Panic);
}

#[test]
fn a_mended_release_passes() {
    Explorer::new().schedules(2000).run(send_beside_close!(tokio)).unwrap();
}
