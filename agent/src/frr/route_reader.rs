//! The thread that reads the other routes. A full BGP table takes seconds, and IS-IS cannot wait.

use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_linux::{Change, Netlink, TableRoute};

use super::routes::OtherRoutes;
use super::trouble::Trouble;
use super::{POLL, RECONNECT};

const REVIEW: Duration = Duration::from_secs(5);

struct Reader {
    folder: PathBuf,
    netlink: Netlink,
    notices: Netlink,
    /// As zebra last told them.
    last: OtherRoutes,
    trouble: Trouble,
}

/// The thread ends with the first change after the receiver has gone.
pub(super) fn spawn(folder: PathBuf) -> Result<Receiver<OtherRoutes>> {
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV6_ROUTE;
    let reader = Reader {
        folder,
        netlink: Netlink::open()?,
        notices: Netlink::subscribe(groups)?,
        last: OtherRoutes::default(),
        trouble: Trouble::default(),
    };
    let (sender, receiver) = sync_channel(1);
    std::thread::Builder::new().name("frr-routes".into()).spawn(move || reader.run(&sender))?;
    Ok(receiver)
}

impl Reader {
    fn run(mut self, routes: &SyncSender<OtherRoutes>) {
        let mut is_first = true;
        loop {
            let started = Instant::now();
            let (read, again_in) = self.read();
            let rest = POLL.max(5 * started.elapsed());
            if let Some(read) = read.filter(|read| is_first || *read != self.last) {
                (self.last, is_first) = (read.clone(), false);
                if routes.send(read).is_err() {
                    return;
                }
            }
            std::thread::sleep(rest);
            while !self.has_kernel_changed() && again_in.is_none_or(|it| started.elapsed() < it) {
                std::thread::sleep(POLL);
            }
        }
    }

    /// Also says when to read again, whatever the kernel does.
    fn read(&mut self) -> (Option<OtherRoutes>, Option<Duration>) {
        let mut read = None;
        let outcome = OtherRoutes::of_kernel(&self.netlink)
            .and_then(|routes| read.insert(routes).ask_zebra(&self.folder));
        if self.trouble.note("cannot read the other routes", outcome).is_none() {
            // The kernel's routes still win while zebra is away.
            read.iter_mut().for_each(|routes| routes.keep_recursive_of(&self.last));
            return (read, Some(RECONNECT));
        }
        let again_in = read.as_ref().is_some_and(OtherRoutes::may_change_unseen).then_some(REVIEW);
        (read, again_in)
    }

    fn has_kernel_changed(&self) -> bool {
        let matters = |change: &Change| match change {
            Change::Route(route) => route.table == TableRoute::MAIN && !route.is_from_isis,
            _ => true,
        };
        std::iter::from_fn(|| self.notices.change()).filter(matters).count() > 0
    }
}
