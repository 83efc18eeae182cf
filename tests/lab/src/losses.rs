//! Where lost protection is reported.

use super::{Lab, await_that, eventually, finish, succeed};
use gpuprio_api::status::{Losses, Status};
use serde_json::Value;

pub fn losses_in(status: &Status, cause: &str) -> Option<Losses> {
    status.losses.iter().find(|losses| losses.cause == cause).cloned()
}

impl Lab {
    /// How often protection has been lost for this cause.
    pub fn loss_count(&self, cause: &str) -> u64 {
        losses_in(&self.status(), cause).map_or(0, |losses| losses.count)
    }

    /// Waits for a loss, which must name `pid` if that is given.
    #[track_caller]
    pub fn await_loss(&self, cause: &str, pid: Option<i32>) -> Losses {
        let fits = |losses: &Losses| {
            losses.count > 0 && losses.recent.iter().any(|loss| pid.is_none() || loss.pid == pid)
        };
        let find = || losses_in(&self.try_status()?, cause).filter(fits);
        eventually(&format!("protection is lost ({cause}) for {pid:?}"), find)
    }

    /// The log's warnings of this cause.
    pub fn logged_losses(&self, cause: &str) -> Vec<String> {
        let words = format!("protection lost ({cause})");
        let is_warning = |line: &&str| line.contains("WARN") && line.contains(&words);
        self.daemon().errors().lines().filter(is_warning).map(Into::into).collect()
    }

    /// What `doctor` finds under this name.
    pub fn doctors_checks(&self, name: &str) -> Vec<Value> {
        let report: Value =
            serde_json::from_str(&finish(&mut self.gpuprio("doctor --json")).1).unwrap();
        let mut checks = report["checks"].as_array().unwrap().clone();
        checks.retain(|check| check["name"] == name);
        checks
    }

    /// `doctor` has a check of this name and level whose finding contains `words`.
    #[track_caller]
    pub fn assert_doctor_finds(&self, name: &str, level: &str, words: &str) {
        let checks = self.doctors_checks(name);
        let fits = |check: &Value| {
            check["level"] == level && check["finding"].as_str().unwrap().contains(words)
        };
        assert!(checks.iter().any(fits), "{checks:?}");
    }

    /// `doctor`'s warnings of lost protection.
    pub fn doctors_losses(&self) -> Vec<Value> {
        let mut checks = self.doctors_checks("protection");
        checks.retain(|check| check["level"] == "warning");
        checks
    }

    /// The loss is in the status, the log, the metrics and `doctor`'s report.
    #[track_caller]
    pub fn assert_reported(&self, cause: &str, pid: Option<i32>) {
        let least = self.await_loss(cause, pid).count;
        await_that(&format!("{cause} is logged"), || !self.logged_losses(cause).is_empty());

        let metrics = succeed(&mut self.gpuprio("metrics"));
        let name = format!("gpuprio_protection_lost_total{{cause=\"{cause}\"}} ");
        let value = metrics.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok());
        assert!((Some(least)..=Some(self.loss_count(cause))).contains(&value), "{metrics}");

        let plain = succeed(&mut self.gpuprio("status"));
        assert!(plain.lines().any(|line| line.starts_with("protection lost")), "{plain}");

        let causes = || self.status().losses.iter().filter(|losses| losses.count > 0).count();
        let before = causes();
        let warnings = self.doctors_losses();
        assert!((before..=causes()).contains(&warnings.len()), "{warnings:?}");
    }
}
