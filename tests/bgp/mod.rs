//! Backups from BGP's other paths, with real FRR and its BMP.

mod exits;
mod table;
mod upstreams;
