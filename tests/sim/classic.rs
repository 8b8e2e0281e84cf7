//! Each classic bug is found and replayed, and its mended twin passes.

use crate::bugs::{self, Program, with_bugs};
use crate::found;
use setpark::sim::{Explorer, FailureKind};

const REPLAYS: usize = 100;
/// A twin gets this many schedules, or twice what its bug took to find if that is more.
const TWINS_SCHEDULES: usize = 200;

fn is_found_and_mended(program: Program, kind: FailureKind) {
    let explorer = Explorer::new().max_steps(10_000);
    let failure = found(explorer.clone().schedules(10_000), kind, move || program(false));
    let report = failure.to_string();
    println!("{report}");
    // The first line says how many schedules had run.
    let schedule = |text: &str| text.lines().skip(1).map(String::from).collect::<Vec<_>>();
    for _ in 0..REPLAYS {
        let again = explorer.replay(failure.seed(), move || program(false)).unwrap_err();
        assert_eq!(schedule(&again.to_string()), schedule(&report));
    }
    let schedules = TWINS_SCHEDULES.max(2 * failure.schedules());
    assert_eq!(explorer.schedules(schedules).run(move || program(true)).unwrap().schedules, schedules);
}

macro_rules! tests {
    ($($name:ident: $kind:ident,)*) => {$(
        #[test]
        fn $name() {
            is_found_and_mended(bugs::$name, FailureKind::$kind);
        }
    )*};
}
with_bugs!(tests);
