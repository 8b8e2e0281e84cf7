//! The recorders in a program whose allocator takes a lock that they watch.

use crate::isolated;
use setpark::sync::atomic::{AtomicBool, Ordering::Relaxed};
use setpark::{debug, sync::Mutex, thread};
use std::alloc::{GlobalAlloc, Layout, System};

#[global_allocator]
static ALLOCATOR: Locked = Locked;
static LOCKING: AtomicBool = AtomicBool::new(false);
static HEAP: (Mutex<()>, u32) = (Mutex::new(()), line!());

struct Locked;

// SAFETY: it passes every call on to `System`.
unsafe impl GlobalAlloc for Locked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let _held = LOCKING.load(Relaxed).then(|| HEAP.0.lock());
        // SAFETY: as the caller promised.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        let _held = LOCKING.load(Relaxed).then(|| HEAP.0.lock());
        // SAFETY: as the caller promised.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[test]
fn the_allocator_may_use_a_watched_lock() {
    isolated(|| {
        debug::check_lock_order(true);
        debug::record_lock_stats(true);
        crate::support::on_cpus(2, || {
            LOCKING.store(true, Relaxed);
            let work = || {
                let locks: Vec<_> = (0..20).map(|_| Mutex::new(())).collect();
                drop(locks.iter().map(|lock| Box::new(lock.lock())).collect::<Vec<_>>());
            };
            thread::scope(|scope| (0..20).for_each(|_| drop(scope.spawn(work))));
            assert_eq!(debug::lock_order_reports(), []);
            assert!(debug::lock_stats().sites().iter().any(|site| site.made_at.line() == HEAP.1));
            LOCKING.store(false, Relaxed);
        });
    });
}
