//! The answer to a request that the daemon will not serve: `error REASON code=CODE`.

use gpuprio_core::Plain;
use strum::{Display, EnumString};

/// The kind of a refusal. Programs go by this, and never by the reason's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum RefusalCode {
    /// The request or its descriptors make no sense.
    BadRequest,
    /// This user may not ask for that.
    Denied,
    /// The process is not there, may not be looked at, or does not use the GPU.
    NoProcess,
    /// The policy on disk is not valid.
    BadPolicy,
    /// The daemon cannot serve it at present.
    Unavailable,
}

/// Why the daemon will not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Refusal {
    /// Its kind.
    pub code: RefusalCode,
    /// The daemon's words for people.
    pub reason: String,
}

impl Refusal {
    /// As it crosses the socket.
    pub fn line(&self) -> String {
        format!("error {} code={}\n", Plain(&self.reason), self.code)
    }

    /// `None` if the first line of an answer is no refusal.
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let rest = line.strip_prefix("error ")?.trim_end();
        let (reason, code) = rest.rsplit_once(" code=").unwrap_or((rest, ""));
        Some(Self { code: code.parse().unwrap_or(RefusalCode::Unavailable), reason: reason.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_code_does_not_depend_on_the_words() {
        for code in [RefusalCode::Denied, RefusalCode::BadPolicy] {
            for reason in ["permission denied", "a.toml:3: `x code=denied`", ""] {
                let refusal = Refusal { code, reason: reason.into() };
                assert_eq!(Refusal::parse(&refusal.line()), Some(refusal));
            }
        }
        assert_eq!(Refusal::parse("{\"problem\":\"error 5\"}\n"), None);
    }
}
