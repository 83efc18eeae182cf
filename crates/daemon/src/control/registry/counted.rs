//! Puts on record the losses of protection that the engines have counted.

use super::Registry;
use crate::engine::EngineStatus;
use gpuprio_api::status::Cause;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SLOW: &str = "a lower priority's kernel did not stop within the driver's 100 ms, as \
                    happens when its process is in WFI or CTA mode";

const SLOW_CALL: &str = "a call of the driver took over 10 ms, and nobody was parked or freed \
                         on that GPU meanwhile";

impl Registry {
    pub(super) fn record_client_losses(&mut self) {
        for client in self.clients.values_mut() {
            client.record_losses(&mut self.losses);
        }
    }

    /// Returns whether the engines have counted more since the last time.
    fn record_calls(
        &mut self,
        cause: Cause,
        counter: fn(&EngineStatus) -> &AtomicU64,
        detail: &str,
    ) -> bool {
        let count = self.engines.total(counter);
        let recorded = self.recorded_calls.insert(cause, count).unwrap_or(0);
        if count > recorded {
            self.losses.record(cause, None, count - recorded, detail);
        }
        count > recorded
    }

    /// Returns whether a call has failed since the last time.
    pub(super) fn record_driver_failures(&mut self) -> bool {
        self.record_calls(Cause::Preemption, |status| &status.timeouts, SLOW);
        self.record_calls(Cause::Slow, |status| &status.slow_calls, SLOW_CALL);
        let statuses = self.engines.statuses();
        let Some(failed) = statuses.iter().find(|it| it.failures.load(Relaxed) > 0) else {
            return false;
        };
        let detail = format!("a call of the driver failed ({}); trying again", failed.last_error());
        self.record_calls(Cause::Driver, |status| &status.failures, &detail)
    }
}
