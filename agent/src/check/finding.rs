//! The outcome of one check.

/// One subject of the check. With no faults and no warnings, it is in order.
pub struct Finding {
    pub subject: &'static str,
    /// What stops traffic.
    pub faults: Vec<String>,
    /// What stops only some.
    pub warnings: Vec<String>,
}

pub(super) fn finding(
    subject: &'static str,
    faults: Vec<String>,
    warnings: Vec<String>,
) -> Finding {
    Finding { subject, faults, warnings }
}
