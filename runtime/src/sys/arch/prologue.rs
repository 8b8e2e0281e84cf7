//! How far a function's frame pointer lies above its stack pointer. Unwind tables do not say, but its prologue does.

/// At least how many bytes the function that starts with `code` takes from the stack after it sets its frame pointer.
///
/// This is exact for rustc's usual frames on x86-64. It falls short for a frame that is realigned, that grows at run
/// time or that is probed in a loop, and it is 0 on other CPUs.
pub fn least_frame_size(code: &[u8]) -> usize {
    const MOV_RBP_RSP: &[u8] = &[0x48, 0x89, 0xe5];
    let start = code.windows(MOV_RBP_RSP.len()).position(|bytes| bytes == MOV_RBP_RSP);
    let Some(start) = start.filter(|_| cfg!(target_arch = "x86_64")) else { return 0 };
    let (mut code, mut size) = (&code[start + MOV_RBP_RSP.len()..], 0);
    loop {
        let (bytes, rest) = match code {
            // push
            [0x50..=0x57, rest @ ..] | [0x41, 0x50..=0x57, rest @ ..] => (8, rest),
            // sub rsp, with an operand of one byte or of four
            [0x48, 0x83, 0xec, bytes @ ..0x80, rest @ ..] => (u32::from(*bytes), rest),
            [0x48, 0x81, 0xec, a, b, c, 0, rest @ ..] => (u32::from_le_bytes([*a, *b, *c, 0]), rest),
            // mov qword ptr [rsp], 0, which probes a page
            [0x48, 0xc7, 0x04, 0x24, 0, 0, 0, 0, rest @ ..] => (0, rest),
            _ => return size,
        };
        (code, size) = (rest, size + bytes as usize);
    }
}
