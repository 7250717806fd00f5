//! One file for each verb.

pub(crate) mod agent;
pub(crate) mod capture;
pub(crate) mod certs;
pub(crate) mod controller;
pub(crate) mod convert;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod drill;
pub(crate) mod lab;
pub(crate) mod load;
pub(crate) mod manual;
pub(crate) mod measure;
pub(crate) mod plan;
pub(crate) mod repairs;
pub(crate) mod report;
pub(crate) mod show;
pub(crate) mod trace;
pub(crate) mod verify;
