//! What systemd is told. Without systemd, nothing is sent.

use crate::engine::Engines;
use gpuprio_core::Backend;
use sd_notify::NotifyState;
use std::time::Duration;

pub fn report_backend(backend: Backend) {
    let _ = sd_notify::notify(false, &[NotifyState::Status(&format!("backend {backend}"))]);
}

/// Says that the daemon is ready, and feeds the watchdog while the engines run.
pub async fn keep_informed(engines: &Engines, backend: Backend) {
    engines.settle().await;
    report_backend(backend);
    let _ = sd_notify::notify(false, &[NotifyState::Ready]);
    let mut microseconds = 0;
    while sd_notify::watchdog_enabled(false, &mut microseconds) {
        tokio::time::sleep(Duration::from_micros(microseconds / 3)).await;
        engines.answer().await;
        let _ = sd_notify::notify(false, &[NotifyState::Watchdog]);
    }
    std::future::pending().await
}
