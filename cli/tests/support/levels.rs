//! IS-IS databases for the tests.

/// A level as IOS XR prints it. Routers are numbers, and those of `attached` are in both levels.
pub(crate) fn level(
    number: u8,
    links: &[(u8, u8, u32)],
    attached: &[u8],
    without_sr: &[u8],
) -> String {
    let mut text = format!("IS-IS x (Level-{number}) Link State Database\n");
    for router in (1..=9).filter(|&it| links.iter().any(|&(a, b, _)| a == it || b == it)) {
        let bit = u8::from(number == 1 && attached.contains(&router));
        text += &format!("r{router}.00-00 0x00000001 0x0001 900 {bit}/0/0\nHostname: r{router}\n");
        for &(a, b, metric) in links.iter().filter(|&&(a, b, _)| a == router || b == router) {
            let other = a + b - router;
            text += &format!("Metric: {metric} IS-Extended r{other}.00\n");
            text += &format!("ADJ-SID: F:0 B:0 V:1 L:1 weight:0 Adjacency-sid:2400{other}\n");
        }
        text += &format!("Metric: 0 IP-Extended 192.0.2.{router}/32\n");
        if !without_sr.contains(&router) {
            text += &format!("Prefix-SID Index: {router}, Algorithm:0, R:0 N:1 P:0 E:0 V:0 L:0\n");
            text += "Segment Routing: I:1 V:0, SRGB Base: 16000 Range: 8000\n";
        }
    }
    text
}

/// r2 and r3 are in both levels, and level 2 has a shorter path between them. r5 hangs from r4.
pub(crate) fn two_levels() -> String {
    level(1, &[(1, 2, 10), (1, 3, 20), (2, 3, 100)], &[2, 3], &[])
        + &level(2, &[(2, 4, 1), (3, 4, 1), (2, 3, 100), (4, 5, 1)], &[], &[])
}
