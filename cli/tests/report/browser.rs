//! Drives headless Chromium through its DevTools pipe, with real clicks, keys and touches.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::skip;

pub(crate) const DESKTOP: [u32; 2] = [1400, 900];
pub(crate) const PHONE: [u32; 2] = [390, 750];
/// What a script may use, beside the page's own names.
const HELPERS: &str = "
    const all = (selector) => [...document.querySelectorAll(selector)];
    const texts = (selector) => all(selector).map((element) => element.textContent);
    const click = (selector) => all(selector)[0].dispatchEvent(new Event('click'));
    const box = (selector) => all(selector)[0].getBoundingClientRect();
    const middle = (selector) => (({ x, y, width, height }) => [x + width / 2, y + height / 2])(box(selector));";

pub(crate) struct Browser {
    chromium: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
    _profile: TempDir,
}

fn chromium() -> Option<PathBuf> {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH")?).collect();
    let names = ["chromium", "chromium-browser"].iter();
    names.flat_map(|name| folders.iter().map(move |folder| folder.join(name))).find(|p| p.is_file())
}

pub(crate) fn is_skipped() -> bool {
    let is_missing = chromium().is_none();
    if is_missing {
        skip::skip(&["chromium"], "chromium");
    }
    is_missing
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It ends when its pipe closes, which waiting does.
        _ = self.chromium.wait();
    }
}

impl Browser {
    pub(crate) fn open(page: &Path, [width, height]: [u32; 2]) -> Self {
        let (profile, mut shell) = (tempfile::tempdir().unwrap(), Command::new("sh"));
        shell.args(["-c", r#"exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        shell.arg(chromium().unwrap()).args(["--headless", "--remote-debugging-pipe"]);
        shell.args(["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
        shell.args(["--disable-background-networking", "--disable-component-update"]);
        shell.arg(format!("--user-data-dir={}", profile.path().display()));
        // Chromium refuses to start as root with its sandbox on.
        if profile.path().metadata().unwrap().uid() == 0 {
            shell.arg("--no-sandbox");
        }
        let mut chromium = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(chromium.stdout.take().unwrap());
        let mut browser = Self { chromium, replies, session: None, calls: 0, _profile: profile };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call(
            "Target.attachToTarget",
            json!({"targetId": target["targetId"], "flatten": true}),
        );
        browser.session = Some(attached["sessionId"].clone());
        let is_phone = width == PHONE[0];
        let screen =
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone});
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.call("Emulation.setTouchEmulationEnabled", json!({"enabled": is_phone}));
        browser.load(&format!("file://{}", page.display()));
        browser
    }

    pub(crate) fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        write!(self.chromium.stdin.as_mut().unwrap(), "{request}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has gone");
            let mut reply: Value = serde_json::from_slice(&bytes).unwrap();
            if reply["id"] == self.calls {
                assert!(reply["error"].is_null(), "{method}: {reply}");
                return reply["result"].take();
            }
        }
    }

    /// Opens an address afresh, as one who was sent a link does.
    pub(crate) fn load(&mut self, url: &str) {
        for url in ["about:blank", url] {
            self.call("Page.navigate", json!({"url": url}));
            self.wait_until(&format!(
                "location.href === {} && document.readyState === 'complete'",
                json!(url)
            ));
        }
    }

    /// What a function body returns.
    #[track_caller]
    pub(crate) fn run(&mut self, body: &str) -> Value {
        let expression = format!("(() => {{ {HELPERS} {body} }})()");
        let mut reply =
            self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}));
        assert!(reply["exceptionDetails"].is_null(), "{}", reply["exceptionDetails"]);
        reply["result"]["value"].take()
    }

    #[track_caller]
    pub(crate) fn get(&mut self, expression: &str) -> Value {
        self.run(&format!("return {expression};"))
    }

    #[track_caller]
    pub(crate) fn wait_until(&mut self, condition: &str) {
        let started = Instant::now();
        while self.get(condition) != true {
            assert!(
                started.elapsed() < Duration::from_secs(60),
                "it never came about that {condition}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Clicks at the middle of an element, and with a `count` of 2, at the same place again.
    pub(crate) fn click(&mut self, selector: &str, count: u32) {
        let selector = json!(selector);
        let at = self.run(&format!(
            "all({selector})[0].scrollIntoView({{ block: 'nearest' }}); return middle({selector});"
        ));
        for (click, kind) in
            (1..=count).flat_map(|click| [(click, "mousePressed"), (click, "mouseReleased")])
        {
            let event = json!({"type": kind, "x": at[0], "y": at[1], "button": "left", "clickCount": click});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    pub(crate) fn press_enter(&mut self) {
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({"type": kind, "key": "Enter", "text": "\r", "windowsVirtualKeyCode": 13});
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Replaces what a box holds.
    pub(crate) fn type_into(&mut self, selector: &str, text: &str) {
        self.run(&format!("const [it] = all({}); it.focus(); it.select();", json!(selector)));
        self.call("Input.insertText", json!({"text": text}));
    }

    /// Puts fingers down, and moves each from its first point to its second.
    pub(crate) fn touch(&mut self, fingers: &[[[f64; 2]; 2]]) {
        const STEPS: u32 = 12;
        for step in 0..=STEPS {
            let part = f64::from(step) / f64::from(STEPS);
            let point = |(id, [from, to]): (usize, &[[f64; 2]; 2])| {
                let [x, y] = [0, 1].map(|axis| from[axis] + part * (to[axis] - from[axis]));
                json!({"id": id, "x": x, "y": y})
            };
            let (kind, points) = (
                if step == 0 { "touchStart" } else { "touchMove" },
                fingers.iter().enumerate().map(point),
            );
            self.call(
                "Input.dispatchTouchEvent",
                json!({"type": kind, "touchPoints": Value::from_iter(points)}),
            );
        }
        self.call("Input.dispatchTouchEvent", json!({"type": "touchEnd", "touchPoints": []}));
    }

    /// Saves the screen for a person to look at, if `SIDESTEP_SCREENSHOTS` names a folder.
    pub(crate) fn photograph(&mut self, name: &str) {
        let Some(folder) = std::env::var_os("SIDESTEP_SCREENSHOTS") else { return };
        let picture = self.call("Page.captureScreenshot", json!({}));
        let file = std::fs::File::create(Path::new(&folder).join(format!("{name}.png"))).unwrap();
        let mut decoder =
            Command::new("base64").arg("-d").stdin(Stdio::piped()).stdout(file).spawn().unwrap();
        decoder
            .stdin
            .as_mut()
            .unwrap()
            .write_all(picture["data"].as_str().unwrap().as_bytes())
            .unwrap();
        assert!(decoder.wait().unwrap().success());
    }
}
