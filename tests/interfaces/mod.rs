//! The interfaces and settings that users have. Each test builds its own network by the manual.

mod beside_frr;
mod between_routers;
mod detection;
mod doctor;
mod hitless;
mod jumbo;
mod neighbours;
mod routing;
mod settings;
mod toward_hosts;
mod traffic;
mod triangle;
mod tun;
