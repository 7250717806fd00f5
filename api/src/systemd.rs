//! Tells systemd that a daemon is ready, and that it is still well. Without systemd it does nothing.

use std::time::Duration;

use sd_notify::NotifyState;

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Says that the daemon is ready, and then feeds the watchdog for as long as it `is_well`.
pub async fn supervise(is_well: impl Fn() -> bool) {
    notify(NotifyState::Ready);
    let mut microseconds = 0;
    while sd_notify::watchdog_enabled(false, &mut microseconds) {
        if is_well() {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(Duration::from_micros(microseconds) / 4).await;
    }
}
