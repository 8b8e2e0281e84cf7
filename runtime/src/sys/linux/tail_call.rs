//! Defining a libc function that must not gain a frame, because it finds its caller by its return address.

/// As `route!`, for functions of up to three arguments. The body runs first, and then libc's function is entered by a
/// jump, with the same arguments and the same return address.
macro_rules! route_by_tail_call {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $body:block)*) => {$(
        $crate::sys::original! {
            fn $name() -> ();

            extern "C" fn before($($argument: $type),*) -> usize {
                $body
                ORIGINAL.address()
            }

            $crate::sys::weak_symbol!($name, $crate::sys::call_and_jump!(), before);
        }
    )*};
}

/// Calls the body with three arguments saved, and jumps to the address that it returns.
#[cfg(target_arch = "x86_64")]
macro_rules! call_and_jump {
    () => {
        "push rdi; .cfi_adjust_cfa_offset 8
         push rsi; .cfi_adjust_cfa_offset 8
         push rdx; .cfi_adjust_cfa_offset 8
         call {body}
         pop rdx; .cfi_adjust_cfa_offset -8
         pop rsi; .cfi_adjust_cfa_offset -8
         pop rdi; .cfi_adjust_cfa_offset -8
         jmp rax"
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! call_and_jump {
    () => {
        "stp x0, x1, [sp, #-32]!
         .cfi_adjust_cfa_offset 32
         stp x2, x30, [sp, #16]
         .cfi_offset x30, -8
         bl {body}
         mov x16, x0
         ldp x2, x30, [sp, #16]
         .cfi_restore x30
         ldp x0, x1, [sp], #32
         .cfi_adjust_cfa_offset -32
         br x16"
    };
}

pub(crate) use {call_and_jump, route_by_tail_call};
