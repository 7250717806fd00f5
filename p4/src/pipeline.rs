//! The committed program, and the ids that its P4Info gives to names.
//!
//! Lookups by name panic on a miss: both sides are compiled in, and the tests make every lookup.

use std::sync::LazyLock;

use prost::Message;

use crate::proto::forwarding_pipeline_config::Cookie;
use crate::proto::{ForwardingPipelineConfig, info};

const PROGRAM: &[u8] = include_bytes!("../prebuilt/sidestep.json");
const P4INFO: &[u8] = include_bytes!("../prebuilt/p4info.bin");

static INFO: LazyLock<info::P4Info> =
    LazyLock::new(|| Message::decode(P4INFO).expect("p4c wrote the committed P4Info"));

pub(crate) fn config() -> ForwardingPipelineConfig {
    let (p4info, p4_device_config) = (P4INFO.into(), PROGRAM.into());
    ForwardingPipelineConfig { p4info, p4_device_config, cookie: Some(cookie()) }
}

/// Tells this pipeline from any other. It is FNV-1a, since std's hash may change between builds.
pub(crate) fn cookie() -> Cookie {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    Cookie { cookie: PROGRAM.iter().chain(P4INFO).fold(0xcbf2_9ce4_8422_2325, step) }
}

/// A table, an action or a counter.
pub(crate) trait Named {
    fn preamble(&self) -> Option<&info::Preamble>;

    fn id(&self) -> u32 {
        self.preamble().map_or(0, |preamble| preamble.id)
    }

    fn name(&self) -> &str {
        self.preamble().map_or("", |preamble| &preamble.name)
    }
}

macro_rules! find_by_name {
    ($($function:ident: $kind:ident in $list:ident),*) => {$(
        impl Named for info::$kind {
            fn preamble(&self) -> Option<&info::Preamble> {
                self.preamble.as_ref()
            }
        }

        pub(crate) fn $function(name: &str) -> &'static info::$kind {
            let found = INFO.$list.iter().find(|item| item.name() == name);
            found.unwrap_or_else(|| panic!("the P4Info has no {} {name}", stringify!($function)))
        }
    )*};
}

find_by_name!(table: Table in tables, action: Action in actions, counter: Counter in counters);

pub(crate) fn table_with_id(id: u32) -> Option<&'static info::Table> {
    INFO.tables.iter().find(|table| table.id() == id)
}

impl info::Table {
    pub(crate) fn field(&self, name: &str) -> &info::MatchField {
        let found = self.match_fields.iter().find(|field| field.name == name);
        found.unwrap_or_else(|| panic!("table {} has no field {name}", self.name()))
    }
}

impl info::Action {
    pub(crate) fn param(&self, name: &str) -> &info::action::Param {
        let found = self.params.iter().find(|param| param.name == name);
        found.unwrap_or_else(|| panic!("action {} has no parameter {name}", self.name()))
    }
}
