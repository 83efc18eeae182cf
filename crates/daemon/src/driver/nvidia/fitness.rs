//! What the backend needs of the machine. It is tried at the start, without waking a GPU.

use super::cards::Module;
use super::rm;
use crate::driver::Error;
use gpuprio_ioctl_sys::nvidia::{BANNER_FILE, internal_class, status};
use nix::errno::Errno;
use std::sync::OnceLock;

/// What no self-test can mend.
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("descriptors cannot be copied through a pidfd ({0}), as happens in a sandbox")]
    NoCopies(Errno),
    #[error("questions about handles are refused, as happens in a sandbox: {0}")]
    NoHandles(rm::Error),
    #[error("NVIDIA's kernel module is the proprietary one, and not the open one")]
    ClosedModule,
}

/// Why the questions that find channels are refused, if they are.
fn refusal_of_questions(module: &Module) -> rm::Result<Option<rm::Error>> {
    let client = module.new_client()?;
    let answer = client.class_of(client.handle).and_then(|class| match class {
        Some(_) => client.first_child(client.handle, internal_class::DEVICE),
        None => Err(rm::Error::Status(status::BAD_CLIENT)),
    });
    client.free()?;
    match answer {
        Ok(_) => Ok(None),
        Err(error) if error.is_refusal() || error == rm::Error::Ioctl(Errno::EINVAL) => {
            Ok(Some(error))
        }
        Err(error) => Err(error),
    }
}

pub fn check(module: &Module) -> Result<(), Error> {
    // The daemon checks again and again, and each new client takes the driver's global lock.
    static REFUSAL: OnceLock<Option<rm::Error>> = OnceLock::new();
    gpuprio_linux::descriptors::try_copy().map_err(Unfit::NoCopies)?;
    let refusal = match REFUSAL.get() {
        Some(known) => *known,
        None => refusal_of_questions(module)?,
    };
    match REFUSAL.get_or_init(|| refusal) {
        Some(error) => Err(Unfit::NoHandles(*error).into()),
        None => Ok(()),
    }
}

/// Both modules have the same nodes and versions. Where the file is hidden, as it can be in a
/// container, the self-test has to tell.
pub fn require_open_module() -> Result<(), Unfit> {
    let banner = std::fs::read_to_string(gpuprio_core::nvidia_device_dir().join(BANNER_FILE));
    let is_closed = |text: String| text.contains("Kernel Module") && !text.contains("Open Kernel");
    if banner.is_ok_and(is_closed) { Err(Unfit::ClosedModule) } else { Ok(()) }
}
