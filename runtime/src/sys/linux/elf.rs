//! Walking the objects that the loader has mapped: the executable, its libraries and the vDSO.

use std::ffi::{c_int, c_void};
use std::{ops::Range, slice};

/// A loaded object. The loader's lock keeps it mapped for as long as it is lent.
pub struct Object<'a> {
    base: usize,
    headers: &'a [libc::Elf64_Phdr],
}

impl<'a> Object<'a> {
    /// The addresses of each of its segments of one `kind`, such as `PT_LOAD`.
    pub fn segments(&self, kind: u32) -> impl Iterator<Item = Range<usize>> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(|header| {
            let start = self.base.wrapping_add(header.p_vaddr as usize);
            start..start + header.p_memsz as usize
        })
    }

    /// The addresses from its first loaded byte to its last.
    pub fn span(&self) -> Range<usize> {
        self.segments(libc::PT_LOAD)
            .reduce(|all, next| all.start.min(next.start)..all.end.max(next.end))
            .unwrap_or(0..0)
    }

    /// The loaded bytes from `address` to the end of its segment.
    ///
    /// # Safety
    /// If the object holds `address`, that is in a read-only segment.
    pub unsafe fn bytes_from(&self, address: usize) -> Option<&'a [u8]> {
        let segment = self.segments(libc::PT_LOAD).find(|segment| segment.contains(&address))?;
        // SAFETY: the segment stays mapped while the object is lent, and nothing writes to it.
        Some(unsafe { slice::from_raw_parts(address as *const u8, segment.end - address) })
    }
}

/// Calls `visit` on the object that holds `address`, if there is one.
pub fn with_object_at<R>(address: usize, mut visit: impl FnMut(&Object<'_>) -> R) -> Option<R> {
    find(|object| object.segments(libc::PT_LOAD).any(|segment| segment.contains(&address)).then(|| visit(object)))
}

/// Calls `visit` on each object in turn, under the loader's lock, until it has an answer.
pub fn find<R>(mut visit: impl FnMut(&Object<'_>) -> Option<R>) -> Option<R> {
    type Step<'a> = &'a mut dyn FnMut(&Object<'_>) -> bool;
    unsafe extern "C" fn call(object: *mut libc::dl_phdr_info, _: usize, step: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid object with that many headers, and `step` is the one below.
        unsafe {
            let headers = slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
            (*step.cast::<Step<'_>>())(&Object { base: (*object).dlpi_addr as usize, headers }).into()
        }
    }
    let mut answer = None;
    let mut step: Step<'_> = &mut |object| {
        answer = visit(object);
        answer.is_some()
    };
    // SAFETY: `call` expects this argument.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut step).cast()) };
    answer
}
