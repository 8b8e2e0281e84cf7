//! The oldest lock: turn interrupts off. With no tick, no other thread gets this CPU. But it does nothing about any
//! other CPU, which is why xv6's `acquire` both masks and spins.

mod common;

use common::{MS, add_one, broken, fixed, heading, repeat_for};
use setpark::sync::SpinLock;
use setpark::sync::atomic::AtomicU64;
use setpark::{Runtime, interrupt};

/// Has four threads add to a counter, each time under the guard that `lock` returns. Says whether none was lost.
fn count<Guard>(runtime: &Runtime, lock: impl Fn() -> Guard + Sync) -> (bool, String) {
    let count = AtomicU64::new(0);
    let adds = runtime.run(|| {
        repeat_for(100 * MS, 4, |_| {
            let _guard = lock();
            add_one(&count);
        })
    });
    let (count, adds) = (count.into_inner(), adds.iter().sum());
    (count == adds, format!("{count} of {adds}"))
}

fn main() {
    common::start("A lock made by masking interrupts is right on one CPU, and wrong on two.");

    // No spares either: a spare worker is a second CPU, which steps in when a masked thread blocks in the kernel.
    heading("Four threads add to a counter, on 1 CPU with no spare workers");
    let one = common::build(common::one_cpu());
    let (right, outcome) = count(&one, || ());
    broken("no lock", !right, outcome);
    let (right, outcome) = count(&one, interrupt::disable);
    match common::cpus_of(&one) {
        1 => fixed("mask", right, outcome),
        _ => broken("mask, but on OS threads", !right, outcome),
    }

    heading("The same on 2 CPUs");
    let two = common::build(common::all_cpus().cpus(2));
    let (right, outcome) = count(&two, interrupt::disable);
    broken("mask", !right, outcome);
    let lock = SpinLock::new(());
    let (right, outcome) = count(&two, || lock.lock());
    fixed("SpinLock: mask and spin", right, outcome);
}
