//! The code generated from `proto/`.

#![allow(unreachable_pub, clippy::allow_attributes_without_reason, reason = "generated code")]
#![allow(clippy::enum_variant_names, reason = "the names are the standard's")]

pub(crate) use google::rpc;
pub(crate) use p4::config::v1 as info;
pub(crate) use p4::v1::*;

mod google {
    pub mod rpc {
        tonic::include_proto!("google.rpc");
    }
}

mod p4 {
    pub mod v1 {
        tonic::include_proto!("p4.v1");
    }

    pub mod config {
        pub mod v1 {
            tonic::include_proto!("p4.config.v1");
        }
    }
}
