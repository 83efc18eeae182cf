//! How an interpreter was started. A script can change its folder and write over its
//! arguments, so the interposer keeps a copy of both, which the daemon finds in its memory.
//!
//! The copy is [`MARK`], its length in two bytes with the low one first, the folder, and
//! the arguments after the program's name. Each of these texts ends with a zero.

/// What the copy begins with.
pub const MARK: &[u8; 16] = b"gpuprio origin 1";
/// The size of the copy. Arguments that do not fit are left out.
pub const SIZE: usize = 8192;
/// Where the texts begin.
pub const TEXTS: usize = MARK.len() + 2;

/// The folder and then the arguments, if `memory` holds a copy that has been filled.
pub fn find(memory: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let start = memory.windows(MARK.len()).position(|window| window == MARK)?;
    let (length, rest) = memory[start + MARK.len()..].split_first_chunk()?;
    let texts = rest.get(..u16::from_le_bytes(*length).into())?.strip_suffix(&[0])?;
    Some(texts.split(|byte| *byte == 0))
}
