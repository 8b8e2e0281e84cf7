//! loom's atomics, with loads that loom cannot overlook.
//!
//! loom looks for other orders to try by comparing each write with the *last* access to its word. If one thread loads
//! a word, and another then loads and writes it, that last access is the writer's own, and loom never tries the write
//! first. Every `fetch_update` has that shape. So each load here also touches a second word, in a way that conflicts
//! with every other load's touch, and orders nothing.

pub use loom::sync::atomic::{Ordering, fence};

use loom::sync::atomic as plain;
use std::ops::{Deref, DerefMut};

macro_rules! atomics {
    ($($name:ident $(<$parameter:ident>)?: $value:ty),*) => {$(
        #[doc = concat!("loom's `", stringify!($name), "`, which supplies the other methods.")]
        #[derive(Debug, Default)]
        pub struct $name$(<$parameter>)? {
            word: plain::$name$(<$parameter>)?,
            loads: plain::AtomicBool,
        }

        impl$(<$parameter>)? $name$(<$parameter>)? {
            /// As in std.
            #[track_caller]
            pub fn new(value: $value) -> Self {
                Self { word: plain::$name::new(value), loads: plain::AtomicBool::new(false) }
            }

            /// As in std.
            #[track_caller]
            pub fn load(&self, order: Ordering) -> $value {
                // It always fails, so it stores nothing; but loom counts it as a write.
                let _ = self.loads.compare_exchange(true, true, Ordering::Relaxed, Ordering::Relaxed);
                self.word.load(order)
            }

            /// As in std.
            #[track_caller]
            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut seen = self.load(failure);
                while let Some(new) = update(seen) {
                    match self.word.compare_exchange(seen, new, success, failure) {
                        Ok(old) => return Ok(old),
                        Err(now) => seen = now,
                    }
                }
                Err(seen)
            }
        }

        impl$(<$parameter>)? Deref for $name$(<$parameter>)? {
            type Target = plain::$name$(<$parameter>)?;

            fn deref(&self) -> &Self::Target {
                &self.word
            }
        }

        impl$(<$parameter>)? DerefMut for $name$(<$parameter>)? {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.word
            }
        }
    )*};
}

atomics!(AtomicBool: bool, AtomicU8: u8, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize, AtomicPtr<T>: *mut T);

#[cfg(test)]
mod tests {
    use super::{AtomicU32, Ordering::Relaxed};
    use std::sync::{Arc, atomic::AtomicBool};

    #[test]
    fn a_load_is_tried_after_a_write_that_follows_another_load() {
        static SAW_THE_WRITE: AtomicBool = AtomicBool::new(false);
        loom::model(|| {
            let word = Arc::new(AtomicU32::new(0));
            let written = word.clone();
            let writer = loom::thread::spawn(move || written.fetch_update(Relaxed, Relaxed, |_| Some(1)));
            SAW_THE_WRITE.fetch_or(word.load(Relaxed) == 1, Relaxed);
            writer.join().unwrap().unwrap();
        });
        assert!(SAW_THE_WRITE.load(Relaxed));
    }
}
