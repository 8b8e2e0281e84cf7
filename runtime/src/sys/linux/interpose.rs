//! Defining one of libc's functions, and reaching the definition that ours hides.
//!
//! Our symbols are weak, so a program that defines the same name still links, and its own definition wins.
//!
//! Each hidden function is looked up by a constructor, before `main`. Later calls therefore take no lock, and are as
//! signal-safe as libc's. A call that comes earlier, from a library's constructor, makes the lookup itself. A lookup
//! that succeeds does not allocate, so an allocator may call a routed function while it starts.

use crate::sys::fatal;
use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The next definition of a symbol after ours: libc's, or that of a preloaded library.
pub struct Original {
    name: &'static CStr,
    /// Zero until it has been found. ORDERING: Relaxed, as it is only an address.
    address: AtomicUsize,
}

impl Original {
    /// `name` ends in a NUL.
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else { panic!("the name must end in a NUL") };
        Self { name, address: AtomicUsize::new(0) }
    }

    #[inline(always)]
    pub fn address(&self) -> usize {
        match self.address.load(Relaxed) {
            0 => self.look_up().unwrap_or_else(|| fatal("the program called a function that its libc lacks")),
            address => address,
        }
    }

    /// Whether the definition that the program uses is the one at `address`. It takes the loader's lock.
    pub fn is_hidden_by(&self, address: usize) -> bool {
        // SAFETY: the name ends in a NUL.
        unsafe { libc::dlsym(libc::RTLD_DEFAULT, self.name.as_ptr()) as usize == address }
    }

    #[cold]
    pub fn look_up(&self) -> Option<usize> {
        // SAFETY: the strings end in a NUL.
        let address = unsafe {
            // Before glibc 2.36, `dlsym` finds the oldest version, which for these has another layout.
            let current = match self.name.to_bytes().starts_with(b"pthread_cond_") {
                true => libc::dlvsym(libc::RTLD_NEXT, self.name.as_ptr(), c"GLIBC_2.3.2".as_ptr()),
                false => std::ptr::null_mut(),
            };
            if current.is_null() { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) } else { current }
        } as usize;
        self.address.store(address, Relaxed);
        (address != 0).then_some(address)
    }
}

/// What libc's `syscall` does, but with the result in the kernel's form and no change to `errno`.
///
/// # Safety
/// The arguments are valid for that system call.
#[inline(always)]
pub unsafe fn forward_to_kernel(number: libc::c_long, arguments: [usize; 6]) -> libc::c_long {
    // SAFETY: as the caller promised.
    unsafe { crate::sys::arch::syscall(number, arguments) }
}

/// Makes a module `name`, whose function `real` calls the definition of `name` that ours hides.
macro_rules! original {
    (fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty; $($more:item)*) => {
        pub(crate) mod $name {
            #[allow(unused_imports)]
            use super::*;

            static ORIGINAL: $crate::sys::Original = $crate::sys::Original::new(concat!(stringify!($name), "\0"));

            /// This also makes the linker keep the module's object file, and so any weak symbol in it.
            #[used]
            #[unsafe(link_section = ".init_array")]
            static LOOK_UP: extern "C" fn() = {
                extern "C" fn look_up() {
                    ORIGINAL.look_up();
                }
                look_up
            };

            /// # Safety
            /// As for libc's function.
            #[allow(dead_code)]
            #[inline(always)]
            pub(crate) unsafe fn real($($argument: $type),*) -> $result {
                type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
                // SAFETY: the address is that of a function of this type, and the caller vouches for the arguments.
                unsafe { std::mem::transmute::<usize, Function>(ORIGINAL.address())($($argument),*) }
            }

            $($more)*
        }
    };
}

/// Defines the symbol `name` as the assembly `code`, in which `{body}` is a Rust function. It goes inside `original!`.
macro_rules! weak_symbol {
    ($name:ident, $code:expr, $body:path) => {
        /// Whether the program's calls come to our function, and not to one that it defines itself.
        #[allow(dead_code)]
        pub(crate) fn is_ours() -> bool {
            unsafe extern "C" {
                #[link_name = concat!("setpark_routed_", stringify!($name))]
                safe static ENTRY: u8;
            }
            ORIGINAL.is_hidden_by(&raw const ENTRY as usize)
        }

        // Stable Rust can make a weak symbol only in assembly.
        std::arch::global_asm!(
            concat!(".pushsection .text.routed.", stringify!($name), ",\"ax\",%progbits"),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ",%function"),
            concat!(".globl setpark_routed_", stringify!($name)),
            concat!(".hidden setpark_routed_", stringify!($name)),
            ".balign 4",
            concat!("setpark_routed_", stringify!($name), ":"),
            concat!(stringify!($name), ":"),
            ".cfi_startproc",
            $code,
            ".cfi_endproc",
            ".popsection",
            body = sym $body,
        );
    };
}

/// Defines libc functions, as weak symbols. For each `fn name`, `name::real` calls the function that it hides.
///
/// They are `C-unwind`, because `pthread_cancel` unwinds an OS thread from inside libc's. So an OS thread must hold
/// nothing with a destructor when it calls `real`. A variadic function is declared with the integers that it can take.
macro_rules! route {
    ($($(#[$attribute:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty $body:block)*) => {$(
        $(#[$attribute])*
        pub(crate) unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result $body

        $crate::sys::original! {
            fn $name($($argument: $type),*) -> $result;

            $crate::sys::weak_symbol!($name, $crate::sys::jump_to_body!(), super::$name);
        }
    )*};
}

/// The instruction by which a routed symbol enters its Rust function.
#[cfg(target_arch = "x86_64")]
macro_rules! jump_to_body {
    () => {
        "jmp {body}"
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! jump_to_body {
    () => {
        "b {body}"
    };
}

pub(crate) use {jump_to_body, original, route, weak_symbol};
