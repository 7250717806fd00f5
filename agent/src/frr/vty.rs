//! Asks one of FRR's daemons, over the socket that `vtysh` uses.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

const PATIENCE: Duration = Duration::from_secs(20);
/// A full Internet table, as zebra prints it, has about 200 MB.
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

    pub fn ask(&mut self, command: &str) -> Result<String> {
        self.exchange(command).with_context(|| format!("FRR does not answer `{command}`"))
    }

    /// A command ends with a zero byte, and an answer with three and its status.
    fn exchange(&mut self, command: &str) -> Result<String> {
        self.0.write_all(&[command.as_bytes(), &[0]].concat())?;
        let (mut answer, mut buffer) = (Vec::new(), [0; 16 << 10]);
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
                let text = String::from_utf8_lossy(text);
                ensure!(*status == 0, "it says {:?}", text.lines().next().unwrap_or_default());
                return Ok(text.into_owned());
            }
        }
    }
}
