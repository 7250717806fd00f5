//! The outcome of one check.

/// One subject of the check. With no faults and no warnings, it is in order.
pub struct Finding {
    pub subject: &'static str,
    /// The problems that stop traffic.
    pub faults: Vec<String>,
    /// The problems that stop only some traffic.
    pub warnings: Vec<String>,
}

pub(super) fn finding(
    subject: &'static str,
    faults: Vec<String>,
    warnings: Vec<String>,
) -> Finding {
    Finding { subject, faults, warnings }
}
