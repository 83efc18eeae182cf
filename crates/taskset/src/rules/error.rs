//! Why no policy can be written.

use gpuprio_config::document::Problem;
use gpuprio_core::Priority;

/// Why no policy gives the tasks their priorities.
#[derive(Debug, thiserror::Error)]
pub enum EmitError {
    /// Two tasks have the same `match`.
    #[error(transparent)]
    SameMatch(Problem),
    /// The tasks have this many GPU priorities.
    #[error("the tasks have {0} GPU priorities, but a policy has only {top} priorities", top = Priority::MAX)]
    TooManyTasks(usize),
    /// A setting or a budget is outside what the daemon allows.
    #[error("the daemon would not take this task set's settings")]
    Rejected(#[source] Problem),
    /// The file whose rules were to be kept is no policy.
    #[error("cannot keep the rules that are there: mend or remove the file")]
    Base(#[source] Problem),
    /// A file beside the policy, in `rules.d`, is not valid.
    #[error(transparent)]
    DropIn(Problem),
}
