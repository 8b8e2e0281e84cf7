//! setpark inside a library that a program loads with `dlopen`. The tests load it.

/// Sums the numbers below `count`, with a thread for each.
#[unsafe(no_mangle)]
pub extern "C" fn sum_below(count: u32) -> u32 {
    let threads: Vec<_> = (0..count).map(|number| setpark::thread::spawn(move || number)).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).sum()
}
