//! What systemd is told. Without systemd, nothing is sent.

use crate::engine::EngineHandle;
use sd_notify::NotifyState;
use std::time::Duration;

pub fn report_backend(name: &str) {
    let _ = sd_notify::notify(false, &[NotifyState::Status(&format!("backend {name}"))]);
}

/// Says that the daemon is ready, and feeds the watchdog while the engine runs.
pub async fn keep_informed(engine: &EngineHandle, backend: &str) {
    engine.settle().await;
    report_backend(backend);
    let _ = sd_notify::notify(false, &[NotifyState::Ready]);
    let mut microseconds = 0;
    while sd_notify::watchdog_enabled(false, &mut microseconds) {
        tokio::time::sleep(Duration::from_micros(microseconds / 3)).await;
        engine.settle().await;
        let _ = sd_notify::notify(false, &[NotifyState::Watchdog]);
    }
    std::future::pending().await
}
