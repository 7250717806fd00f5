//! BIRD's control socket.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{MsgFlags, getsockopt, recv, sockopt};

const PATIENCE: Duration = Duration::from_secs(10);
/// The limit for one answer. A database of 10,000 routers takes a twentieth of it.
const MOST_BYTES: u64 = 64 << 20;

pub(crate) struct Socket(BufReader<std::io::Take<UnixStream>>);

impl Socket {
    pub(crate) fn connect(path: &Path) -> Result<Self> {
        let stream = UnixStream::connect(path)
            .with_context(|| format!("cannot reach {}", path.display()))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut socket = Self(BufReader::new(stream.take(MOST_BYTES)));
        socket.reply()?;
        Ok(socket)
    }

    pub(crate) fn ask(&mut self, command: &str) -> Result<Vec<String>> {
        self.0.get_mut().set_limit(MOST_BYTES);
        self.0.get_mut().get_mut().write_all(format!("{command}\n").as_bytes())?;
        self.reply()
    }

    /// Whether BIRD has closed the connection. It says nothing unless it is asked.
    pub(crate) fn has_gone(&self) -> bool {
        let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
        recv(self.0.get_ref().get_ref().as_raw_fd(), &mut [0], flags) != Err(nix::Error::EAGAIN)
    }

    /// Each line starts with a four-digit code and a dash, or with only a space. The last line
    /// starts with a code and a space.
    fn reply(&mut self) -> Result<Vec<String>> {
        let mut lines = Vec::new();
        for line in (&mut self.0).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            let coded = line.split_at_checked(4).filter(|(code, _)| code.parse::<u16>().is_ok());
            match coded {
                Some((code, text)) if code.starts_with(['8', '9']) => bail!("it says:{text}"),
                Some((_, text)) => lines.push(text.get(1..).unwrap_or_default().to_owned()),
                None => lines.push(line.trim_start().to_owned()),
            }
            if coded.is_some_and(|(_, text)| text.starts_with(' ')) {
                return Ok(lines);
            }
        }
        bail!("it closed the connection, or its answer has over {} MB", MOST_BYTES >> 20)
    }

    /// The earliest and the latest time at which BIRD may last have read a configuration.
    pub(crate) fn configured_between(&mut self) -> Result<[SystemTime; 2]> {
        let before = SystemTime::now();
        let status = self.ask("show status")?;
        let time =
            |start: &str| status.iter().find_map(|line| read_time(line.strip_prefix(start)?));
        let times = time("Current server time is").zip(time("Last reconfiguration on"));
        let ((now, precision), (then, _)) =
            times.context("its times cannot be read; use `timeformat base iso long ms`")?;
        let age = now.saturating_sub(then);
        Ok([before - age - 2 * precision, SystemTime::now() - age + 2 * precision])
    }

    /// Waits until BIRD has finished with the last configuration that it was given.
    pub(crate) fn wait_until_configured(&mut self) -> Result<()> {
        let started = Instant::now();
        while self.ask("show status")?.iter().any(|line| line == "Reconfiguration in progress") {
            ensure!(started.elapsed() < PATIENCE, "it is still being reconfigured");
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// The file that a plain `configure` would read.
    pub(crate) fn configuration_file(&mut self) -> Result<PathBuf> {
        let reply = self.ask("configure check")?;
        let named = reply.iter().find_map(|line| line.strip_prefix("Reading configuration from "));
        let path = PathBuf::from(named.context("it does not name its configuration file")?);
        let peer = getsockopt(self.0.get_ref().get_ref(), sockopt::PeerCredentials)?;
        Ok(std::fs::read_link(format!("/proc/{}/cwd", peer.pid())).unwrap_or_default().join(path))
    }

    /// Each protocol's name, and whether it is disabled.
    pub(crate) fn protocols(&mut self) -> Result<Vec<(String, bool)>> {
        let read = |line: &String| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, _, _, state, ..] => Some((name.to_owned(), state == "down")),
            _ => None,
        };
        Ok(self.ask("show protocols")?.iter().skip(1).filter_map(read).collect())
    }
}

/// Reads `2026-03-01 12:00:00.123` as a time since some fixed day, and gives its precision.
fn read_time(text: &str) -> Option<(Duration, Duration)> {
    let mut fields = text.trim().split(['-', ' ', ':']);
    let mut number = || fields.next()?.parse::<u16>().ok().map(u64::from);
    let [year, month, day, hour, minute] = [number()?, number()?, number()?, number()?, number()?];
    let seconds = fields.next()?;
    // Counting from March puts the leap day last.
    let (year, month) =
        if month < 3 { (year.checked_sub(1)?, month + 9) } else { (year, month - 3) };
    let days = 365 * year + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 + day;
    let minutes = Duration::from_secs(60 * (60 * (24 * days + hour) + minute));
    let within_minute =
        Duration::try_from_secs_f64(seconds.parse().ok().filter(|s| *s < 62.0)?).ok()?;
    let precision = Duration::from_millis(if seconds.contains('.') { 1 } else { 1000 });
    Some((minutes + within_minute, precision))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_across_days_and_years() {
        let time = |text| read_time(text).unwrap().0;
        assert_eq!(
            (time(" 2028-03-01 00:00:01.5") - time("2028-02-28 23:59:59")).as_millis(),
            86_402_500
        );
        assert_eq!((time("2027-01-01 00:00:00") - time("2026-12-31 23:59:00")).as_secs(), 60);
        assert!(
            ["", "12:00:01", "0-1-1 0:0:0", "2026-01-01 00:00:inf"]
                .iter()
                .all(|text| read_time(text).is_none())
        );
    }
}
