//! The reasons why a route has no backup.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unprotected {
    OnlyNextHop,
    OnlyPath,
    MaySendBack,
    Excluded,
    Unsupported,
    FirstHopsDiffer,
    OtherLabels,
    NoOtherWay,
    LabelsUnproven,
    NoRoom,
}

impl std::fmt::Display for Unprotected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::OnlyNextHop => "the kernel has no other next hop for it, and no IGP gives one",
            Self::OnlyPath => "BGP has no path to it by another next hop",
            Self::MaySendBack => {
                "BGP's other paths cross a router that may send it back, or that lacks labels"
            }
            Self::Excluded => "its next hop or its backup is excluded by the configuration file",
            Self::Unsupported => "it has too many next hops or labels, or an encapsulation",
            Self::FirstHopsDiffer => "the kernel's next hops are not those that the database gives",
            Self::OtherLabels => "LDP or a policy has chosen its labels",
            Self::NoOtherWay => "there is no other way that is free of loops",
            Self::LabelsUnproven => "its repair needs a neighbour that returns no labelled probe",
            Self::NoRoom => "the maps are full; raise --max-rules and --max-prefixes",
        })
    }
}
