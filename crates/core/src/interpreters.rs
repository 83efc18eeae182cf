//! The programs that run a script.

const PYTHONS: [&[u8]; 2] = [b"python", b"pypy"];
const OTHERS: [&[u8]; 9] =
    [b"bash", b"dash", b"julia", b"lua", b"luajit", b"node", b"perl", b"ruby", b"sh"];

/// A program's file name, without the version that may follow.
fn family(name: &[u8]) -> &[u8] {
    name.split(u8::is_ascii_digit).next().unwrap_or_default()
}

/// Whether a program of this file name is a Python.
pub fn is_python(name: &[u8]) -> bool {
    PYTHONS.contains(&family(name))
}

/// Whether a program of this file name runs a script that its arguments name.
pub fn is_interpreter(name: &[u8]) -> bool {
    is_python(name) || OTHERS.contains(&family(name))
}
