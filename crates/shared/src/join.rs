//! The line with which a client joins. It is plain words, so that the interposer needs no parser.

use std::fmt;

/// The version of the lines on the socket.
pub const VERSION: u32 = 1;
/// The longest request, with its newline.
pub const MAX_LINE: usize = 256;
/// The first word of the answer to a join or a follow that has succeeded.
pub const WELCOME: &str = "welcome";

/// Asks the daemon to schedule the sender, as in `gpuprio/1 join page=2 priority=70`. Two
/// descriptors come with the line: a memfd that holds the page and is sealed against
/// shrinking, then the doorbell, an eventfd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Join {
    /// The version of its page.
    pub page: u32,
    /// The priority that the client asks for.
    pub priority: Option<u8>,
}

impl fmt::Display for Join {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "gpuprio/{VERSION} join page={}", self.page)?;
        match self.priority {
            Some(priority) => writeln!(f, " priority={priority}"),
            None => writeln!(f),
        }
    }
}
