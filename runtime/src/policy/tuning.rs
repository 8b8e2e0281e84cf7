//! The scheduler's tuning constants. The times behind them were measured on two cores of an AMD EPYC virtual machine.

use std::time::Duration;

// Sharing a CPU.

/// The default time slice: one tick of a kernel at its common 250 Hz, or two at 1,000 Hz.
pub const DEFAULT_SLICE: Duration = Duration::from_millis(2);
/// A slice is about this many quanta. A thread in debt earns one quantum a round.
/// With more, a thread that is slightly in debt waits for fewer of those that compute.
pub const QUANTA_PER_SLICE: u32 = 8;
/// The most quanta that a thread can save up by sleeping. It is less than a slice, so one slice puts any thread in debt.
pub const CREDIT_QUANTA: i64 = 4;
/// While lower priorities wait, a higher one runs this many times as long as they do. They are not shut out, because
/// one of them may hold a lock that has no inheritance.
pub const PRIORITY_WEIGHT: i64 = 15;
/// The same ratio for threads in credit against the rest of their priority, and for even ones against those in debt.
pub const CREDIT_WEIGHT: i64 = 3;
pub const EVEN_WEIGHT: i64 = 1;
/// Between those three kinds, a run counts for at least a slice divided by this. So however long the slice is, a
/// kind steps aside after a bounded number of switches.
pub const MOST_RUNS_PER_SLICE: u32 = 4096;
/// A thread that a tick hits while it is in credit waits for the next round, unless more threads than this are queued.
/// Then it goes on, because it may hold a lock that all of them would pile up behind.
pub const CROWD: u32 = 16;
/// A thread that has started passes the new ones if more than this many wait: a few milliseconds' worth of starts.
pub const THRONG: u32 = 256;
/// How many woken threads may run ahead of the queue, one after another. Each finds its data in the cache.
pub const WAKE_STREAK: u32 = 16;
/// A run counts for more of that streak as it takes more of a quantum: one more for each microsecond, by default.
pub const STREAK_STEPS_PER_QUANTUM: u64 = 256;
/// How long a new thread pauses before it waits for a foreign lock, and how many new stacks earn that. It comes to 10 µs
/// a stack. With 4 µs, the pauses sometimes ran out before parking_lot had doubled its table.
pub const PAUSE: Duration = Duration::from_millis(1);
pub const STACKS_PER_PAUSE: u32 = 100;
/// The most pauses that a CPU can save up, and the time without a new stack after which it loses them.
pub const MOST_PAUSES: u32 = 250;
pub const PAUSES_LAPSE: Duration = Duration::from_millis(100);

// Measuring what a thread uses.

/// A run is long if it takes a slice divided by this, which is 62 µs by default, or `SHORTEST_LONG_RUN` if that is more.
/// A long run is checked against the kernel's count of CPU time, which costs about 0.3 µs.
pub const LONG_RUNS_PER_SLICE: u32 = 32;
pub const SHORTEST_LONG_RUN: Duration = Duration::from_micros(50);
/// A worker times this many runs after a long one, and otherwise one in each batch. A reading costs half a switch. The
/// size of a batch is prime, so that threads which take turns are each charged in turn.
pub const TIMED_RUNS: u32 = 512;
pub const RUNS_PER_BATCH: u32 = 61;

// Finding work.

/// How long a thread must wait before it is stolen. A move costs about a microsecond in cache misses.
/// At 8 µs, threads that only pass items to each other are twice as fast, but pipelines are up to 39% slower.
pub const STEAL_DELAY: Duration = Duration::from_micros(3);
/// The most threads that are stolen at once, which bounds the time that the victim's lock is held. Each steal
/// first waits `STEAL_DELAY`, so at 32 a burst of very short threads takes about a fifth longer.
pub const MOST_STOLEN: u32 = 128;
/// How long a CPU searches before it rests: about what a sleep and a wake-up would cost.
pub const SEARCH_TIME: Duration = Duration::from_micros(20);
/// The most CPUs that spin as they search. Any other makes one pass.
pub const MOST_SPINNERS: usize = 2;
/// An idle CPU's naps double from the first to the longest, for as long as the other CPUs keep up with their queues.
pub const FIRST_NAP: Duration = Duration::from_micros(50);
pub const LONGEST_NAP: Duration = Duration::from_millis(1);

// Timers and descriptors.

/// The most timers that expire under one hold of their lock.
pub const TIMER_BATCH: usize = 256;
/// CPUs that have threads to run poll the epoll set this often: the longer it has been quiet, the less often. A poll that
/// finds nothing costs about 0.2 µs.
pub const SHORT_POLL_PERIOD: Duration = Duration::from_micros(10);
pub const LONG_POLL_PERIOD: Duration = Duration::from_micros(200);
/// How long the workers may leave the epoll set alone before the monitor polls it, unless it is looking more often.
pub const MONITOR_POLL_PERIOD: Duration = Duration::from_micros(500);
/// The most batches of events that one overdue poll takes, which bounds how long it keeps a worker or the monitor.
pub const MOST_POLL_BATCHES: usize = 8;

// Stuck workers and spares.

/// The time between the monitor's looks doubles from the short one to the long one while all is well. A look costs
/// about 5 µs.
pub const SHORT_LOOK_PERIOD: Duration = Duration::from_micros(100);
pub const LONG_LOOK_PERIOD: Duration = Duration::from_millis(1);
/// The time between looks while threads keep blocking. The kernel adds its timer slack of 50 µs.
pub const ALERT_LOOK_PERIOD: Duration = Duration::from_micros(10);
/// How long after a thread has blocked a CPU's worker the monitor stays alert for another.
pub const ALERT_TIME: Duration = Duration::from_millis(5);
/// How long a worker may be blocked while threads wait for its CPU, and while none do.
pub const BLOCKED_LIMIT: Duration = Duration::from_micros(200);
pub const UNNEEDED_LIMIT: Duration = Duration::from_millis(10);
/// The coarsest tick that kernels have. A worker is out of the tick's reach once it has run for this and two slices.
pub const KERNEL_TICK: Duration = Duration::from_millis(10);
/// How long a thread that the program has masked may compute. Past this it is probably waiting for a preempted one.
pub const HELD_LIMIT: Duration = Duration::from_secs(1);
/// A worker that switches more often than this between two looks needs no help.
pub const FEW_SWITCHES: u64 = 4;
/// For how many runs a thread that has blocked is expected to do so again. A wrong guess costs about 10 µs, so
/// all of them together cost about as much as one surprise.
pub const BLOCKING_RUNS: u8 = 32;
/// How long a runtime without spares stalls before it says why.
pub const STALL_WARNING: Duration = Duration::from_secs(1);
/// The default cap on spares, which is Go's.
pub const DEFAULT_SPARES: usize = 10_000;
/// How long a spare waits for work before it ends, unless it is the last.
pub const SPARE_LINGER: Duration = Duration::from_secs(1);
/// The most spares that are hired at once.
pub const MOST_HIRED: usize = 64;
/// How long to leave a kernel that has refused a thread before asking again.
pub const HIRE_PAUSE: Duration = Duration::from_millis(20);
/// How long after an errand its worker wakes once more. Without that, one short sleep in a hundred ended 2 ms late.
pub const ERRAND_AFTERMATH: Duration = Duration::from_micros(100);

// Memory.

/// The time between the keeper's rounds, while there may be memory to give back.
pub const TRIM_PERIOD: Duration = Duration::from_secs(1);
/// How many stacks the keeper gives back between its other duties: about a millisecond's work.
pub const COOL_BATCH: usize = 256;
/// A free list may keep this many warm stacks, and this many free slots, without waking the keeper.
pub const WARM_STACKS: usize = 32;
pub const FREE_SLOTS: usize = 512;
/// Nor may those warm stacks span more bytes than this: their threads may have touched every page.
pub const WARM_BYTES: usize = 64 << 20;
/// The most warm stacks and promises that a worker keeps, and how many promises it takes from a free list at once.
pub const CACHED_STACKS: usize = 16;
pub const CACHED_PROMISES: usize = 2048;
pub const PROMISE_BATCH: usize = 64;
/// The bytes allowed for a thread that has yet to start: about five times the least that it can take.
pub const LIKELY_THREAD_BYTES: usize = 64 << 10;
/// When memory is short, how long a spawner waits between looks, and how long for a backlog that has stopped shrinking.
pub const BACKLOG_PAUSE: Duration = Duration::from_millis(1);
pub const BACKLOG_STALL_LIMIT: Duration = Duration::from_millis(100);
/// The most chunks that are mapped without a new look at the free memory, which reads several files.
pub const CHUNKS_PER_LOOK: usize = 15;
