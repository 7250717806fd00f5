//! A lab that a test drives through the command line.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::Value;

use super::{Background, Ran, command, eventually, list, run, sidestep};

pub(crate) struct Lab {
    pub name: String,
    pub scratch: tempfile::TempDir,
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}\n{}",
                self.controller_log(),
                sidestep(&format!("show ports --lab {}", self.name)).stdout
            );
        }
        sidestep(&format!("lab down {}", self.name));
    }
}

impl Lab {
    /// `source` is a generator, or the text of a topology.
    pub(crate) fn up(source: &str, flags: &str) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("test-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        let lab = Self { name, scratch: tempfile::tempdir().unwrap() };
        let file = lab.scratch.path().join("topology.toml");
        std::fs::write(&file, source).unwrap();
        let source = if source.contains('=') { file.to_str().unwrap() } else { source };
        sidestep(&format!("lab up {source} --name {} {flags}", lab.name)).ok();
        for daemon in ["zebra", "isisd"] {
            super::frr::check_version(&lab.file("r0"), daemon);
        }
        lab
    }

    /// A lab whose controller has been killed.
    pub(crate) fn headless(source: &str, flags: &str) -> Self {
        let lab = Self::up(source, flags);
        lab.lab("stop", "--controller");
        lab
    }

    #[track_caller]
    pub(crate) fn lab(&self, verb: &str, rest: &str) -> String {
        sidestep(&format!("lab {verb} {} {rest}", self.name)).ok()
    }

    pub(crate) fn shell(&self, node: &str, script: &str) -> Ran {
        run(command(&format!("lab exec {} {node} -- sh -c", self.name)).arg(script))
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        Path::new("/run/sidestep/labs").join(&self.name).join(name)
    }

    pub(crate) fn controller_log(&self) -> String {
        std::fs::read_to_string(self.file("controller.log")).unwrap_or_default()
    }

    /// What the controller says, or null if it does not answer.
    pub(crate) fn controller(&self) -> Value {
        let shown = sidestep(&format!("show plan --lab {} --format json", self.name));
        serde_json::from_str(&shown.stdout).unwrap_or_default()
    }

    /// How many plans the running controller has put in place.
    pub(crate) fn plans(&self) -> u64 {
        self.controller()["plan"]["number"].as_u64().unwrap_or(0)
    }

    /// The first plan that is put in place after `cause`.
    pub(crate) fn next_plan(&self, cause: impl FnOnce()) -> Value {
        let before = self.plans();
        cause();
        eventually("another plan is in place", || self.plans() > before);
        let status = self.controller();
        let mut plans = list(&status["events"]).iter().map(|event| &event["plan"]);
        plans.find(|plan| plan["number"] == before + 1).unwrap().clone()
    }

    /// What each router says.
    pub(crate) fn show(&self, what: &str) -> Vec<Value> {
        list(&sidestep(&format!("show {what} --lab {} --format json", self.name)).json()["routers"])
            .to_vec()
    }

    pub(crate) fn ports(&self) -> Vec<(String, Value)> {
        let of = |router: &Value| {
            list(&router["ports"])
                .iter()
                .map(|port| (router["router"].as_str().unwrap().to_owned(), port.clone()))
                .collect::<Vec<_>>()
        };
        self.show("ports").iter().flat_map(of).collect()
    }

    pub(crate) fn port(&self, router: &str, peer: &str) -> Value {
        self.ports()
            .into_iter()
            .find(|(name, port)| name == router && port["peer"] == peer)
            .unwrap()
            .1
    }

    /// A counter or a drop reason, summed over the routers.
    pub(crate) fn total(&self, name: &str) -> u64 {
        let read = |router: &Value| {
            router["drops"][name].as_u64().or(router["counters"][name].as_u64()).unwrap()
        };
        self.show("counters").iter().map(read).sum()
    }

    /// What may explain a loss: the routers' drops, and the ports that raised alarms.
    pub(crate) fn troubles(&self) -> String {
        let mut troubles = Vec::new();
        for router in self.show("counters") {
            let drops =
                router["drops"].as_object().unwrap().iter().filter(|(_, count)| *count != 0);
            troubles
                .extend(drops.map(|(why, count)| format!("{} {why} {count}", router["router"])));
        }
        let alarmed = self.ports().into_iter().filter(|(_, port)| port["alarms"] != 0);
        troubles.extend(alarmed.map(|(router, port)| format!("{router} {port}")));
        troubles.join("\n")
    }

    #[track_caller]
    pub(crate) fn wait_for_ports_down(&self, count: usize) {
        eventually("the routers saw the change", || {
            self.ports().iter().filter(|(_, port)| port["live"] == false).count() == count
        });
    }

    /// Whether one ping of each family comes back from each target.
    pub(crate) fn reaches(&self, from: &str, targets: &[&str]) -> bool {
        let pings = targets.iter().flat_map(|to| {
            [4, 6].map(|family| format!("(ping -{family} -n -c1 -W1 {to} || echo FAILED) &"))
        });
        !self.shell(from, &(pings.collect::<String>() + " wait")).ok().contains("FAILED")
    }

    /// The routers that a ping from `to` crosses on its way to `from`.
    pub(crate) fn routers_on_the_way_back(&self, from: &str, to: &str) -> Option<u32> {
        let reply = self.shell(from, &format!("ping -4 -n -c1 -W1 {to}")).stdout;
        Some(64 - reply.split_once("ttl=")?.1.split(' ').next()?.parse::<u32>().ok()?)
    }

    /// Starts a transfer of a few seconds at a modest rate.
    pub(crate) fn start_tcp(&self, from: &str, to: &str, seconds: u32) -> Background {
        self.shell(to, "iperf3 --server --one-off --daemon").ok();
        eventually("iperf3 listens", || {
            self.shell(to, "ss -Hltn sport = 5201").ok().contains("5201")
        });
        let client = format!(
            "lab exec {} {from} -- iperf3 --json -c {to} -t {seconds} -i 0.5 -b 4M -l 8K --connect-timeout 10000",
            self.name
        );
        Background::start(&mut command(&client))
    }

    /// Starts test traffic that runs until it is interrupted.
    pub(crate) fn start_traffic(&self, from: &str, to: &str, rate: u32) -> Background {
        let before = self.total("pushed");
        let line = format!(
            "lab send {} --from {from} --to {to} --rate {rate} --duration 5m --format json",
            self.name
        );
        let traffic = Background::start(&mut command(&line));
        eventually("traffic flows", || self.total("pushed") > before + 10);
        traffic
    }

    /// Captures a link while `work` runs, and returns one line of tshark's for each frame that
    /// matches its filter.
    pub(crate) fn capture(
        &self,
        link: &str,
        filter: &str,
        fields: &[&str],
        work: impl FnOnce(),
    ) -> Vec<String> {
        let file = self.scratch.path().join(format!("{}.pcap", link.replace(' ', "-")));
        _ = std::fs::remove_file(&file);
        let capture = Background::start(&mut command(&format!(
            "lab capture {} --link {link} -w {}",
            self.name,
            file.display()
        )));
        let size = || file.metadata().map_or(0, |file| file.len());
        eventually("the capture has begun", || size() > 24);
        work();
        let at_end = size();
        eventually("the capture has caught up", || size() > at_end + 2000);
        capture.interrupt().ok();
        let mut tshark = std::process::Command::new("tshark");
        tshark
            .args(["-n", "-T", "fields", "-Y", filter, "-r"])
            .arg(&file)
            .args(fields.iter().flat_map(|field| ["-e", field]));
        run(&mut tshark).ok().lines().map(Into::into).collect()
    }
}

impl Background {
    /// Ends test traffic, and returns how many packets were sent and how many lost.
    pub(crate) fn sent_and_lost(self) -> (u64, u64) {
        let flow = &self.interrupt().json()["flows"][0];
        (flow["sent"].as_u64().unwrap(), flow["lost"].as_u64().unwrap())
    }

    /// Waits for a transfer, and checks that data still flowed at its end.
    #[track_caller]
    pub(crate) fn expect_tcp_to_finish(self) {
        let report = self.wait().json();
        let [sent, received] =
            ["sum_sent", "sum_received"].map(|side| report["end"][side]["bytes"].as_f64().unwrap());
        assert!(received > 100_000.0 && received > 0.5 * sent, "{}", report["end"]);
        assert!(
            list(&report["intervals"])
                .iter()
                .rev()
                .take(2)
                .any(|part| part["sum"]["bytes"].as_u64() > Some(0))
        );
    }
}
