//! The interfaces and settings that users have. Each test builds its own network by the manual.

mod beside_frr;
mod between_routers;
mod capture;
mod detection;
mod doctor;
mod hitless;
mod hosts_packets;
mod jumbo;
mod neighbours;
mod recovering;
mod routing;
mod settings;
mod toward_hosts;
mod traffic;
mod triangle;
