//! Asks one of FRR's daemons, over the socket that `vtysh` uses.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{MsgFlags, recv};

const PATIENCE: Duration = Duration::from_secs(20);
/// A database of 10,000 routers takes a tenth of this.
const LONGEST_ANSWER: usize = 512 << 20;

pub struct Vty(UnixStream);

impl Vty {
    pub fn connect(folder: &Path, daemon: &str) -> Result<Self> {
        let path = folder.join(format!("{daemon}.vty"));
        let stream = UnixStream::connect(&path);
        let stream =
            stream.with_context(|| format!("cannot reach FRR's {daemon} at {}", path.display()))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    /// `None` if the daemon does not run. One that was killed leaves its socket behind.
    pub(crate) fn connect_if_running(folder: &Path, daemon: &str) -> Result<Option<Self>> {
        let is_absent = |error: &std::io::Error| {
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        };
        match Self::connect(folder, daemon) {
            Err(error) if error.downcast_ref().is_some_and(is_absent) => Ok(None),
            connection => connection.map(Some),
        }
    }

    pub fn ask(&mut self, command: &str) -> Result<String> {
        let (text, status) = self.answer(command)?;
        let first_line = text.lines().next().unwrap_or_default();
        ensure!(status == 0, "FRR refuses `{command}`: it says {first_line:?}");
        Ok(text)
    }

    /// For a question whose answer may be that there is no such thing, which FRR calls a failure.
    pub(crate) fn ask_if_any(&mut self, command: &str) -> Result<String> {
        self.answer(command).map(|(text, status)| if status == 0 { text } else { String::new() })
    }

    /// Whether the daemon has closed the connection. It says nothing unless it is asked.
    pub(crate) fn has_gone(&self) -> bool {
        let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
        recv(self.0.as_raw_fd(), &mut [0], flags) != Err(nix::Error::EAGAIN)
    }

    fn answer(&mut self, command: &str) -> Result<(String, u8)> {
        self.exchange(command).with_context(|| format!("FRR does not answer `{command}`"))
    }

    /// A command ends with a zero byte. An answer ends with three zero bytes and its status.
    fn exchange(&mut self, command: &str) -> Result<(String, u8)> {
        self.0.write_all(&[command.as_bytes(), &[0]].concat())?;
        let mut answer = Vec::new();
        let mut buffer = [0; 16 << 10];
        loop {
            let length = self.0.read(&mut buffer)?;
            ensure!(length > 0, "the daemon has gone");
            answer.extend_from_slice(&buffer[..length]);
            ensure!(
                answer.len() <= LONGEST_ANSWER,
                "the answer has over {} MB",
                LONGEST_ANSWER >> 20
            );
            if let [text @ .., 0, 0, 0, status] = &answer[..] {
                return Ok((String::from_utf8_lossy(text).into_owned(), *status));
            }
        }
    }
}
