//! Measuring the running glibc. Features are tested, never versions, because distributions backport.
//!
//! The caller may hold the loader's lock, as a library's constructor does. So it makes every call to the loader itself.
//! The rest is measured on a new thread, the *sample*: the caller may be the main one, whose block is unlike the others.

use super::layout::{__res_state, Block, Glibc, KEY_ENTRY, KEY_TABLES, KEYS_PER_TABLE, Resolver, Rseq, at, move_to};
use crate::sys::arch::{self, Span, TlsLayout};
use crate::sys::clock::Instant;
use crate::sys::linux::pthread::{self, StackSource};
use crate::sys::linux::{calls, elf, signal};
use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, mem::transmute, ops::Range, slice, time::Duration};

/// An error of the kind `Unsupported` says why this glibc cannot be used. Any other is a shortage, which may pass.
type Check<T> = io::Result<T>;

/// The numbers of start-up's own blocks.
const TEMPLATE: u32 = 0;
const TRIAL: u32 = 1;

/// The address of a symbol, if some loaded object exports it.
pub fn symbol(name: &CStr) -> Option<usize> {
    symbol_in(libc::RTLD_DEFAULT, name).ok()
}

/// The address of the function that one of ours stands in for.
#[cfg(feature = "routing")]
pub fn symbol_after_ours(name: &CStr) -> Option<usize> {
    symbol_in(libc::RTLD_NEXT, name).ok()
}

fn symbol_in(object: *mut c_void, name: &CStr) -> Check<usize> {
    // SAFETY: `object` is a handle from the loader, and the name ends in a NUL.
    let address = unsafe { libc::dlsym(object, name.as_ptr()) } as usize;
    if address != 0 {
        return Ok(address);
    }
    // SAFETY: the call takes no arguments. It keeps the program from finding our error as if it were its own.
    unsafe { libc::dlerror() };
    Err(unsupported(format!("glibc does not export {name:?} (2.34 or later is needed)")))
}

fn required(name: &CStr) -> Check<usize> {
    symbol_in(libc::RTLD_DEFAULT, name)
}

/// The offset in one of the descriptors that glibc keeps for debuggers: bits, count, offset.
fn offset_of(descriptor: &CStr) -> Check<usize> {
    // SAFETY: each `_thread_db_` field descriptor is three `u32`s.
    required(descriptor).map(|address| unsafe { *at::<u32>(address, 8) } as usize)
}

fn ensure(holds: bool, what: &str) -> Check<()> {
    if holds { Ok(()) } else { Err(unexpected(what)) }
}

fn unexpected(what: &str) -> io::Error {
    unsupported(format!("glibc's {what} is not as expected"))
}

pub fn unsupported(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, why)
}

impl Glibc {
    /// Measures glibc and checks every assumption.
    pub fn learn(directly: bool) -> Check<Self> {
        // SAFETY: libc is loaded already, so this runs no constructor.
        let libc = unsafe { libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        ensure(!libc.is_null(), "file name")?;
        let mut glibc = Self::measure(libc, directly)?;
        glibc.loader_owners = glibc.find_loader_owners()?;
        // libc's own functions, not any that the program puts in their place: a thread can be preempted inside those.
        let functions = [c"malloc", c"free", c"getrandom", c"pthread_setspecific"].map(|name| symbol_in(libc, name));
        let bytes = (pthread::STACK_BYTES + glibc.block_size()).next_multiple_of(arch::page_size());
        let stack = calls::map(bytes).map(|start| start..start + bytes)?;
        let sample = || {
            glibc.measure_sample(&stack)?;
            glibc.check_layout()?;
            glibc.check_list_lock()?;
            glibc.template = glibc.scratch_block(TEMPLATE)?;
            glibc.find_lent_words(functions).map(|lent| glibc.lent = lent)
        };
        // SAFETY: the stack is new, and its thread has ended before it is unmapped.
        unsafe {
            let sampled = pthread::run_beside(StackSource::Given(stack.clone()), sample, || ());
            calls::unmap(stack.start, bytes);
            sampled?.0?;
        }
        Ok(glibc)
    }

    /// Finds all that takes a symbol.
    fn measure(libc: *mut c_void, directly: bool) -> Check<Self> {
        let me = arch::thread_pointer();
        let (mut size, mut align, mut libc_tls) = (0, 0, 0usize);
        // SAFETY: these private functions have had these signatures since glibc 2.28, and each out-pointer is a word.
        unsafe {
            let static_info = required(c"_dl_get_tls_static_info")?;
            transmute::<usize, extern "C" fn(&mut usize, &mut usize)>(static_info)(&mut size, &mut align);
            libc::dlinfo(libc, libc::RTLD_DI_TLS_DATA, (&raw mut libc_tls).cast());
            let pthread_size = *at::<u32>(required(c"_thread_db_sizeof_pthread")?, 0) as usize;
            let layout = TlsLayout::new(size, pthread_size).filter(|_| align.is_power_of_two());
            let layout = layout.ok_or_else(|| unexpected("static TLS size"))?;
            let image = elf::with_object_at(required(c"__pthread_keys")?, |libc| libc.segments(libc::PT_TLS).next());
            let libc_tls = Span { offset: libc_tls.wrapping_sub(me), len: image.flatten().map_or(0, |tls| tls.len()) };
            ensure(libc_tls.len != 0 && layout.tls.holds(libc_tls.offset, libc_tls.len), "own TLS")?;
            let [fixed, late] = layout.split_after(libc_tls);
            let field = |descriptor| offset_of(descriptor).map(|offset| layout.pthread.offset.wrapping_add(offset));
            ensure(field(c"_thread_db_pthread_dtvp")? == TlsLayout::DTV, "TLS vector")?;
            ensure(offset_of(c"_thread_db_pthread_key_struct_destr")? == 8, "table of keys")?;
            let list = field(c"_thread_db_pthread_list")?;
            Ok(Self {
                layout,
                align,
                fixed,
                late,
                tid: field(c"_thread_db_pthread_tid")?,
                list,
                specific: field(c"_thread_db_pthread_specific")?,
                // After the list's two words come the tid and a pointer to the last robust mutex.
                robust_list: list + 32,
                resolver: 0,
                stack: 0,
                own_stack_marks: [0; _],
                rseq: symbol(c"__rseq_offset").zip(symbol(c"__rseq_size")).map(|(offset, size)| Rseq {
                    offset: *at(offset, 0),
                    bytes: (*at::<u32>(size, 0)).max(Rseq::LEAST_BYTES),
                }),
                process_id: std::process::id(),
                thread_count: required(c"__nptl_nthreads")?,
                resolver_pointer: required(c"__resp")?.wrapping_sub(me),
                lent: Vec::new(),
                thread_list: required(c"_rtld_global")? + offset_of(c"_thread_db_rtld_global__dl_stack_user")?,
                loader_owners: Vec::new(),
                keys: required(c"__pthread_keys")?,
                allocate_tls: transmute::<usize, unsafe extern "C" fn(usize) -> *mut c_void>(required(
                    c"_dl_allocate_tls",
                )?),
                deallocate_tls: transmute::<usize, unsafe extern "C" fn(usize, bool)>(required(c"_dl_deallocate_tls")?),
                call_tls_destructors: transmute::<usize, unsafe extern "C" fn()>(required(c"__call_tls_dtors")?),
                template: Block(0),
                directly,
            })
        }
    }

    /// Finds the fields that have no descriptor, in the block of a caller that was given `stack` to run on.
    fn measure_sample(&mut self, stack: &Range<usize>) -> Check<()> {
        let (me, pthread) = (arch::thread_pointer(), self.layout.pthread);
        self.resolver = (__res_state() as usize).wrapping_sub(me);
        ensure(pthread.holds(self.specific, 8 * KEY_TABLES + 8), "thread structure")?;
        // SAFETY: these offsets lie in the caller's own `struct pthread`.
        unsafe {
            let mut offsets = (0..pthread.len - 8).step_by(8).map(|offset| pthread.offset.wrapping_add(offset));
            let found = offsets.find(|&offset| *at::<[usize; 2]>(me, offset) == [stack.start, stack.len()]);
            self.stack = found.ok_or_else(|| unexpected("record of a thread's stack"))?;
            self.own_stack_marks = *self.stack_marks(Block(me));
        }
        ensure(self.own_stack_marks.iter().any(|&mark| mark != 0), "flag for a stack that it did not allocate")
    }

    /// Compares the measurements with the calling thread's own block.
    fn check_layout(&self) -> Check<()> {
        let me = arch::thread_pointer();
        let TlsLayout { pthread, tls, .. } = self.layout;
        let fields = [
            (self.tid, 4),
            (self.list, 16),
            (self.specific, 8 * KEY_TABLES + 1),
            (self.robust_list.wrapping_sub(8), 24),
            (self.resolver, size_of::<Resolver>()),
        ];
        ensure(fields.iter().all(|&(offset, size)| pthread.holds(offset, size)), "thread structure")?;
        ensure(
            self.rseq.is_none_or(|Rseq { offset, .. }| pthread.holds(offset, 8) || tls.holds(offset, 8)),
            "rseq area",
        )?;
        ensure(self.fixed.holds(self.resolver_pointer, 8), "own TLS")?;
        thread_local!(static PROBE: Cell<u8> = const { Cell::new(0) });
        if !tls.holds(PROBE.with(Cell::as_ptr).addr().wrapping_sub(me), 1) {
            return Err(unsupported("setpark is in a library that was loaded with dlopen".into()));
        }
        // SAFETY: every offset was just found to lie in the block, which is the caller's.
        unsafe {
            let word = |offset| *at::<usize>(me, offset);
            let points_home = TlsLayout::SELF_POINTERS.iter().all(|&offset| word(offset) == me);
            ensure(libc::pthread_self() == self.pthread_of(Block(me)) && points_home, "thread header")?;
            ensure(*at::<i32>(me, self.tid) == calls::kernel_tid(), "thread id")?;
            ensure(
                word(self.specific) == me.wrapping_add(self.specific) - KEYS_PER_TABLE * KEY_ENTRY,
                "first key table",
            )?;
            ensure(word(self.robust_list) == me.wrapping_add(self.robust_list), "robust list")?;
            ensure(word(self.resolver_pointer) == me.wrapping_add(self.resolver), "resolver pointer")
        }
    }

    /// The loader's two or three locks lie side by side, and `dl_iterate_phdr` calls back with the second held.
    fn find_loader_owners(&self) -> Check<Vec<usize>> {
        const MUTEX: usize = size_of::<libc::pthread_mutex_t>();
        const OWNER_TO_KIND: usize = 8;
        let (tid, first) = (calls::kernel_tid(), required(c"_rtld_global")? + MUTEX);
        let places = (first..self.thread_list - MUTEX - OWNER_TO_KIND).step_by(8);
        // How many times the caller holds the mutex that has its owner here. The count is just before the owner.
        // SAFETY: the words are in the loader's data.
        let depth = |owner| match unsafe { at::<[i32; 2]>(owner - 4, 0).read_volatile() } {
            [count, holder] if holder == tid => count,
            _ => 0,
        };
        // The caller may hold any of them already, so we look for the count that goes up.
        let before: Vec<_> = places.clone().map(depth).collect();
        let second = elf::find(|_| places.clone().zip(&before).find(|&(owner, &before)| depth(owner) == before + 1));
        let (second, _) = second.ok_or_else(|| unexpected("loader lock"))?;
        // SAFETY: the range left room for a mutex on each side.
        let recursive = |&owner: &usize| unsafe { *at::<i32>(owner, OWNER_TO_KIND) } == libc::PTHREAD_MUTEX_RECURSIVE;
        let owners: Vec<_> = [second - MUTEX, second, second + MUTEX].into_iter().take_while(recursive).collect();
        ensure(owners.len() >= 2, "loader lock").map(|()| owners)
    }

    /// The list lock has no descriptor. If we have the right word, a `pthread_create` comes to wait on it.
    fn check_list_lock(&self) -> Check<()> {
        // SAFETY: the word is inside the loader's data. Were it no lock, it might never read as free.
        ensure(unsafe { at::<u32>(self.thread_list, 48).read_volatile() } <= 2, "thread list lock")?;
        let (held, created) = (AtomicBool::new(false), AtomicBool::new(false));
        let patience = Instant::after(Duration::from_secs(30));
        let rival = || {
            while !held.load(SeqCst) {
                calls::doze();
            }
            let made = pthread::run(self.block_size(), || ());
            created.store(true, SeqCst);
            made
        };
        let hold = || {
            self.with_list_lock(|lock| {
                held.store(true, SeqCst);
                while lock.load(SeqCst) != 2 && !created.load(SeqCst) && !patience.has_passed() {
                    calls::doze();
                }
                lock.load(SeqCst) == 2
            })
        };
        // SAFETY: no stack is given, and `hold` cannot panic.
        let (made, contended) =
            unsafe { pthread::run_beside(StackSource::Glibc { tls_bytes: self.block_size() }, rival, hold) }?;
        made?;
        ensure(contended, "thread list lock")
    }

    /// A block that lasts as long as the process.
    fn scratch_block(&self, number: u32) -> Check<Block> {
        let start = calls::map(self.block_size())?;
        // SAFETY: the mapping is zeroed and never unmapped, and chunks number their blocks from 64.
        unsafe { self.make(start..start + self.block_size(), number) }.ok_or(io::ErrorKind::OutOfMemory.into())
    }

    /// Calls malloc and getrandom on a new block: the words that change are theirs.
    fn find_lent_words(&self, [malloc, free, getrandom, set_key]: [Check<usize>; 4]) -> Check<Vec<usize>> {
        let trial = self.scratch_block(TRIAL)?;
        let bottom = self.bottom(trial) & !7;
        // SAFETY: the trial block is ours alone and never freed, and the functions have libc's signatures.
        unsafe {
            // Other threads write to a listed block: its links, and a new library's TLS. Those words would pass for lent.
            self.unlist(trial);
            let malloc = transmute::<usize, extern "C" fn(usize) -> usize>(malloc?);
            let free = transmute::<usize, extern "C" fn(usize)>(free?);
            let getrandom = transmute::<usize, extern "C" fn(&mut u64, usize, u32) -> isize>(getrandom?);
            let set_key = transmute::<usize, extern "C" fn(libc::pthread_key_t, usize) -> c_int>(set_key?);
            let words =
                || slice::from_raw_parts(bottom as *const usize, (trial.0 + self.layout.above - bottom) / 8).to_vec();

            let (before, allocated) = (words(), Cell::new(0));
            self.visit(trial, &|| {
                allocated.set(malloc(24));
                free(allocated.get());
                getrandom(&mut 0, 8, libc::GRND_NONBLOCK);
            });
            if allocated.get() == 0 {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            let errno = (libc::__errno_location() as usize & !7).wrapping_sub(arch::thread_pointer());
            let changed = before.iter().zip(words()).enumerate().filter(|(_, (before, after))| *before != after);
            let offsets = changed.map(|(index, _)| (bottom + 8 * index).wrapping_sub(trial.0));
            let lent: Vec<_> = offsets.filter(|&offset| offset != errno).collect();
            ensure(lent.len() <= 3, "state for malloc and getrandom")?;

            let mut key = 0;
            ensure(!*self.keys_in_use(trial), "key flag")?;
            if libc::pthread_key_create(&mut key, None) != 0 {
                let message = "start-up needs a pthread key, and the program has taken all (PTHREAD_KEYS_MAX)";
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, message));
            }
            self.visit(trial, &|| _ = set_key(key, 1));
            libc::pthread_key_delete(key);
            ensure(*self.keys_in_use(trial), "key flag").map(|()| lent)
        }
    }

    /// Calls `f` on `block`, with every signal blocked.
    ///
    /// # Safety
    /// No other kernel thread uses the block, and `f` uses no thread-local of Rust's.
    #[inline(never)]
    unsafe fn visit(&self, block: Block, f: &dyn Fn()) {
        let (home, blocked) = (arch::thread_pointer(), signal::change_blocked(libc::SIG_SETMASK, !0));
        // SAFETY: as the caller promised.
        unsafe {
            move_to(block.0, self.directly);
            f();
            move_to(home, self.directly);
        }
        signal::change_blocked(libc::SIG_SETMASK, blocked);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each block that joins glibc's list writes to its neighbour there, as does a thread with a stack of its own.
    #[test]
    fn the_lent_words_are_the_same_while_the_list_of_threads_changes() {
        let learn = || Glibc::learn(arch::can_switch_directly());
        let (first, done) = (learn().unwrap(), AtomicBool::new(false));
        let found: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let mut memory = vec![0u8; first.block_size()];
                    let Range { start, end } = memory.as_mut_ptr_range();
                    // SAFETY: the memory is zeroed and outlasts the block, on which no thread runs.
                    unsafe { first.free(first.make(start as usize..end as usize, TRIAL + 1).unwrap()) };
                }
            });
            let found = (0..100).map(|_| learn().map(|glibc| glibc.lent)).collect();
            done.store(true, SeqCst);
            found
        });
        found.into_iter().for_each(|lent| assert_eq!(lent.unwrap(), first.lent));
    }
}
