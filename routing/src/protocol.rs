//! The link-state protocols that supply backups.

/// In the order of FRR's default distances, by which it chooses among routes to one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Ospf2,
    Ospf3,
    IsIs,
    OpenFabric,
}

impl std::fmt::Display for Protocol {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Ospf2 => "OSPFv2",
            Self::Ospf3 => "OSPFv3",
            Self::IsIs => "IS-IS",
            Self::OpenFabric => "OpenFabric",
        })
    }
}
