//! BIRD on a site: the installed one, or the program that `SIDESTEP_BIRD` names.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use super::{Background, Site, eventually};

impl Site {
    pub(crate) fn bird_socket(&self, machine: &str) -> PathBuf {
        self.path(&format!("{machine}-bird/bird.sock"))
    }

    /// Starts BIRD with `MACHINE-bird/bird.conf`, and returns once it answers. It ends with the
    /// site, or with `kill("bird")`. Fails if `SIDESTEP_BIRD_VERSION` is set, and it is of another.
    pub(crate) fn start_bird(&mut self, machine: &str) {
        let named = std::env::var_os("SIDESTEP_BIRD").map(PathBuf::from);
        let mut command = Command::new(named.or(sidestep_lab::find_program("bird")).unwrap());
        command.arg("-f").arg("-c").arg(self.path(&format!("{machine}-bird/bird.conf")));
        command.arg("-s").arg(self.bird_socket(machine));
        let log = self.path(&format!("{machine}-bird.log"));
        let log = File::options().create(true).append(true).open(log).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut process = Background(Some(self.inside(machine, || command.spawn().unwrap())));
        eventually(&format!("BIRD of {machine} is ready"), || {
            assert!(process.is_running(), "BIRD of {machine} has ended");
            UnixStream::connect(self.bird_socket(machine)).is_ok()
        });
        self.keep("bird", process);
        if let Ok(wanted) = std::env::var("SIDESTEP_BIRD_VERSION") {
            let status = self.ask_bird(machine, "show status");
            assert!(status.contains(&format!("BIRD {wanted}.")), "not BIRD {wanted}: {status}");
        }
    }

    /// The answer's lines keep their codes. The last has a space after its code.
    pub(crate) fn ask_bird(&self, machine: &str, command: &str) -> String {
        let mut socket = UnixStream::connect(self.bird_socket(machine)).unwrap();
        let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
        lines.next();
        socket.write_all(format!("{command}\n").as_bytes()).unwrap();
        let mut answer = String::new();
        for line in lines {
            answer.extend([&line, "\n"]);
            if line.split_once(' ').is_some_and(|(code, _)| code.parse::<u16>().is_ok()) {
                break;
            }
        }
        answer
    }
}
