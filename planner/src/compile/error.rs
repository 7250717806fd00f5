//! Why a topology has no plan.

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    #[error("policy {policy:?}: {cause}")]
    Policy { policy: String, cause: String },
    #[error("router {0:?} has more than 256 ports")]
    TooManyPorts(String),
    #[error(
        "it has {0} routers, and the rules of more than {MOST_WITH_RULES} take too much memory; `plan` can summarise them"
    )]
    TooLarge(usize),
}

/// The rules grow with the square of the routers, and take about 4 GB for so many.
pub(super) const MOST_WITH_RULES: usize = 4000;
