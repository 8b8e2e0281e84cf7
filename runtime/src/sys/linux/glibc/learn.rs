//! Measuring the running glibc. Features are tested, never versions, because distributions backport.

use super::layout::{__res_state, Block, Glibc, KEY_ENTRY, KEY_TABLES, KEYS_PER_TABLE, Resolver, at, move_to};
use crate::sys::arch;
use crate::sys::arch::{Span, TlsLayout};
use crate::sys::clock::Instant;
use crate::sys::linux::{calls, elf, signal};
use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{mem::transmute, slice, thread, time::Duration};

/// Why this glibc cannot be used.
type Check<T> = Result<T, String>;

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
    if address == 0 { Err(format!("glibc does not export {name:?} (2.34 or later is needed)")) } else { Ok(address) }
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

fn unexpected(what: &str) -> String {
    format!("glibc's {what} is not as expected")
}

impl Glibc {
    /// Measures glibc and checks every assumption. Call it once.
    pub fn learn(directly: bool) -> Check<Self> {
        // On a new thread, as the main one keeps its resolver elsewhere and the caller may be the main one.
        let learner = thread::Builder::new().spawn(move || {
            signal::change_blocked(libc::SIG_SETMASK, !signal::only(signal::SETXID));
            // SAFETY: libc is loaded already, so this runs no constructor.
            let libc = unsafe { libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
            ensure(!libc.is_null(), "file name")?;
            let mut glibc = Self::measure(libc, directly)?;
            glibc.check_layout()?;
            glibc.loader_owners = glibc.find_loader_owners()?;
            glibc.check_list_lock()?;
            glibc.template = glibc.scratch_block(TEMPLATE)?;
            glibc.lent = glibc.find_lent_words(libc)?;
            Ok(glibc)
        });
        let learner = learner.map_err(|error| format!("no thread could be started to examine glibc: {error}"))?;
        learner.join().unwrap_or_else(|_| Err("examining glibc panicked".into()))
    }

    fn measure(libc: *mut c_void, directly: bool) -> Check<Self> {
        let me = arch::thread_pointer();
        let (mut size, mut align, mut robust_list, mut length, mut libc_tls) = (0, 0, 0usize, 0usize, 0usize);
        // SAFETY: these private functions have had these signatures since glibc 2.28, and each out-pointer is a word.
        unsafe {
            let static_info = required(c"_dl_get_tls_static_info")?;
            transmute::<usize, extern "C" fn(&mut usize, &mut usize)>(static_info)(&mut size, &mut align);
            arch::syscall(libc::SYS_get_robust_list, [0, &raw mut robust_list as usize, &raw mut length as usize]);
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
            let list = field(c"_thread_db_pthread_list")?;
            Ok(Self {
                layout,
                align,
                fixed,
                late,
                tid: field(c"_thread_db_pthread_tid")?,
                list,
                specific: field(c"_thread_db_pthread_specific")?,
                // Sandboxes often refuse the call. The list's head then shows itself: empty, it points at itself.
                robust_list: if robust_list == 0 { list + 32 } else { robust_list.wrapping_sub(me) },
                resolver: (__res_state() as usize).wrapping_sub(me),
                rseq: symbol(c"__rseq_offset").map(|address| *at(address, 0)),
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
        ensure(self.rseq.is_none_or(|rseq| pthread.holds(rseq, 8) || tls.holds(rseq, 8)), "rseq area")?;
        ensure(self.fixed.holds(self.resolver_pointer, 8), "own TLS")?;
        thread_local!(static PROBE: Cell<u8> = const { Cell::new(0) });
        if !tls.holds(PROBE.with(Cell::as_ptr).addr().wrapping_sub(me), 1) {
            return Err("setpark is in a library that was loaded with dlopen".into());
        }
        ensure(offset_of(c"_thread_db_pthread_key_struct_destr")? == 8, "table of keys")?;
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
        unsafe extern "C" fn search(_: *mut libc::dl_phdr_info, _: usize, range: *mut c_void) -> c_int {
            let tid = calls::kernel_tid();
            // SAFETY: `range` is the one below, and spans part of the loader's data.
            unsafe {
                let range = &mut *range.cast::<[usize; 2]>();
                let owner = (range[0]..range[1]).step_by(8).find(|&word| at::<i32>(word, 0).read_volatile() == tid);
                range[0] = owner.unwrap_or(0);
            }
            1
        }
        let mut range = [required(c"_rtld_global")? + MUTEX, self.thread_list - MUTEX - OWNER_TO_KIND];
        // SAFETY: `search` expects this argument.
        unsafe { libc::dl_iterate_phdr(Some(search), (&raw mut range).cast()) };
        ensure(range[0] != 0, "loader lock")?;
        // SAFETY: the range left room for a mutex on each side.
        let recursive = |&owner: &usize| unsafe { *at::<i32>(owner, OWNER_TO_KIND) } == libc::PTHREAD_MUTEX_RECURSIVE;
        let owners: Vec<_> = [range[0] - MUTEX, range[0], range[0] + MUTEX].into_iter().take_while(recursive).collect();
        ensure(owners.len() >= 2, "loader lock").map(|()| owners)
    }

    /// The list lock has no descriptor. If we have the right word, a `pthread_create` comes to wait on it.
    fn check_list_lock(&self) -> Check<()> {
        // SAFETY: the word is inside the loader's data. Were it no lock, it might never read as free.
        ensure(unsafe { at::<u32>(self.thread_list, 48).read_volatile() } <= 2, "thread list lock")?;
        let (held, created) = (AtomicBool::new(false), AtomicBool::new(false));
        let patience = Instant::after(Duration::from_secs(30));
        let contended = thread::scope(|scope| {
            let rival = thread::Builder::new().spawn_scoped(scope, || {
                while !held.load(SeqCst) {
                    calls::doze();
                }
                drop(thread::Builder::new().spawn(|| ()).map(thread::JoinHandle::join));
                created.store(true, SeqCst);
            });
            rival.is_ok()
                && self.with_list_lock(|lock| {
                    held.store(true, SeqCst);
                    while lock.load(SeqCst) != 2 && !created.load(SeqCst) && !patience.has_passed() {
                        calls::doze();
                    }
                    lock.load(SeqCst) == 2
                })
        });
        ensure(contended, "thread list lock")
    }

    /// A block that lasts as long as the process.
    fn scratch_block(&self, number: u32) -> Check<Block> {
        let start = calls::map(self.block_size()).map_err(|error| format!("no memory for a thread block: {error}"))?;
        // SAFETY: the mapping is zeroed and never unmapped, and chunks number their blocks from 64.
        unsafe { self.make(start + self.block_size(), number) }.ok_or_else(|| "no memory for a thread block".into())
    }

    /// Calls malloc and getrandom on a new block: the words that change are theirs.
    fn find_lent_words(&self, libc: *mut c_void) -> Check<Vec<usize>> {
        // libc's own functions, not any that the program puts in their place: a thread can be preempted inside those.
        let [malloc, free, getrandom, set_key] =
            [c"malloc", c"free", c"getrandom", c"pthread_setspecific"].map(|name| symbol_in(libc, name));
        let trial = self.scratch_block(TRIAL)?;
        let bottom = self.bottom(trial) & !7;
        // SAFETY: the trial block is ours alone and never freed, and the functions have libc's signatures.
        unsafe {
            let malloc = transmute::<usize, extern "C" fn(usize) -> usize>(malloc?);
            let free = transmute::<usize, extern "C" fn(usize)>(free?);
            let getrandom = transmute::<usize, extern "C" fn(&mut u64, usize, u32) -> isize>(getrandom?);
            let set_key = transmute::<usize, extern "C" fn(libc::pthread_key_t, usize) -> c_int>(set_key?);
            let words =
                || slice::from_raw_parts(bottom as *const usize, (trial.0 + self.layout.above - bottom) / 8).to_vec();

            let before = words();
            self.visit(trial, &|| {
                free(malloc(24));
                getrandom(&mut 0, 8, libc::GRND_NONBLOCK);
            });
            let errno = (libc::__errno_location() as usize & !7).wrapping_sub(arch::thread_pointer());
            let changed = before.iter().zip(words()).enumerate().filter(|(_, (before, after))| *before != after);
            let offsets = changed.map(|(index, _)| (bottom + 8 * index).wrapping_sub(trial.0));
            let lent: Vec<_> = offsets.filter(|&offset| offset != errno).collect();
            ensure(lent.len() <= 3, "state for malloc and getrandom")?;

            let mut key = 0;
            ensure(libc::pthread_key_create(&mut key, None) == 0 && !*self.keys_in_use(trial), "key flag")?;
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
