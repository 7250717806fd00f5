//! Runs the real core against model routers in virtual time, through seeded schedules of faults.

mod checks;
mod connection;
mod journey;
mod networks;
mod routers;
mod sessions;
mod world;

use self::world::{Bug, World};

fn schedules() -> u64 {
    std::env::var("SIDESTEP_SCHEDULES").map_or(2000, |count| count.parse().unwrap())
}

/// The first schedule that breaks a promise, and how.
fn first_failure(bug: Option<Bug>) -> Option<String> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let run = |seed| World::new(seed, bug).run().err().map(|why| (seed, why));
    let failure = std::thread::scope(|scope| {
        let share = |first: usize| {
            scope.spawn(move || (first as u64..schedules()).step_by(threads).find_map(run))
        };
        let shares: Vec<_> = (0..threads).map(share).collect();
        shares.into_iter().filter_map(|share| share.join().unwrap()).min()
    });
    failure.map(|(seed, why)| format!("schedule {seed}: {why}"))
}

/// `SIDESTEP_SCHEDULES` makes it longer.
#[test]
fn no_schedule_of_faults_makes_a_loop_or_a_drop_or_leaves_a_router_out() {
    if let Some(failure) = first_failure(None) {
        panic!("{failure}");
    }
}

#[test]
fn it_finds_a_commit_that_does_not_wait_for_every_router_to_stage() {
    let failure = first_failure(Some(Bug::CommitsAtOnce));
    assert!(failure.as_ref().is_some_and(|failure| failure.contains("loops")), "{failure:?}");
}

#[test]
fn it_finds_old_rules_that_go_before_their_packets_have_arrived() {
    let failure = first_failure(Some(Bug::NoDrain));
    assert!(failure.as_ref().is_some_and(|failure| failure.contains("loops")), "{failure:?}");
}

#[test]
fn it_finds_a_standby_that_acts_beside_a_live_controller() {
    let failure = first_failure(Some(Bug::NoRenewals));
    assert!(failure.as_ref().is_some_and(|failure| failure.contains("beside")), "{failure:?}");
}
