use sidestep_planner::read::{self, Error, Options};
use sidestep_planner::topology::Topology;

use crate::{assert_refused, links};

fn generate(source: &str) -> Result<Topology, Error> {
    read::load(source, &Options::default()).map(|loaded| loaded.topology)
}

fn is_connected(topology: &Topology) -> bool {
    let mut group: Vec<usize> = (0..topology.routers.len()).collect();
    for link in &topology.links {
        let [old, new] = link.routers().map(|router| group[router]);
        group.iter_mut().filter(|id| **id == old).for_each(|id| *id = new);
    }
    group.iter().all(|&id| id == group[0])
}

#[test]
fn each_has_its_size_and_is_connected() {
    for (source, routers, links) in [
        ("ring:9", 9, 9),
        ("line:1", 1, 0),
        ("grid:3x4", 12, 17),
        ("mesh:5", 5, 10),
        ("fat-tree:4", 20, 32),
        ("leaf-spine:4x2", 6, 8),
        ("random:30", 30, 60),
        ("random:30,29,7", 30, 29),
        ("random:6,15", 6, 15),
    ] {
        let topology = generate(source).unwrap();
        assert_eq!((topology.routers.len(), topology.links.len()), (routers, links), "{source}");
        assert!(is_connected(&topology), "{source}");
    }
}

#[test]
fn a_grid_is_numbered_by_rows_from_the_top() {
    let grid = generate("grid:2x3").unwrap();
    assert_eq!(links(&grid)[..2], ["R1 R2 1 1", "R1 R4 1 1"]);
    assert_eq!(grid.routers[2].position, Some([2.0, 1.0]));
}

#[test]
fn the_seed_decides_a_random_graph() {
    assert_eq!(generate("random:20,30,1"), generate("random:20,30,1"));
    assert_ne!(generate("random:20,30,1"), generate("random:20,30,2"));
}

#[test]
fn bad_arguments_are_explained() {
    for (source, wanted) in [
        ("ring:2", "at least 3"),
        ("grid:8", "write grid:RxC"),
        ("fat-tree:3", "K even"),
        ("gird:3x3", "did you mean \"grid\""),
        ("random:5,3", "from 4 to 10 links"),
        ("grid:99999999999x99999999999", "more than 10000 routers"),
        ("mesh:4000", "more than 50000 links"),
        ("leaf-spine:300x2", "more than 256 ports"),
    ] {
        assert_refused(generate(source), wanted);
    }
}
