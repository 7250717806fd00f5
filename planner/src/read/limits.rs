//! How much a file may hold, beyond the limits of the model.

pub(super) const MAX_FILE_BYTES: usize = 64 << 20;
/// A saved plan grows with the square of the routers.
pub(super) const MAX_SAVED_BYTES: usize = 1 << 30;
pub(super) const MAX_NESTING: usize = 64;
/// Values in GML, JSON or YAML, or nodes in XML.
pub(super) const MAX_VALUES: usize = 4_000_000;
pub(super) const MAX_NAME_BYTES: usize = 255;
pub(super) const MAX_PORTS: usize = 256;
pub(super) const MAX_DEMANDS: usize = 1_000_000;
/// BMv2 has nine bits for a port, and 511 means drop.
pub(super) const MAX_SWITCH_PORT: u16 = 510;
/// Sets of routers that share prefixes. Each takes a label, and a rule on every router.
pub(super) const MAX_EXIT_SETS: usize = 50_000;
