//! Runs the real binary on free loopback ports, and talks to it.
//!
//! A test that needs more than the build does is marked `ignore` unless the feature `test-tools` is on.
//! `scripts/test` installs what such tests need, and turns the feature on.
#![allow(dead_code, reason = "each test program uses a part")]

use std::io::{BufRead, BufReader, Read};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

/// Only a failing test waits this long.
const DEADLINE: Duration = Duration::from_secs(60);

/// The binary, without any `SKETCHD_*` variable of whoever runs the tests.
pub fn sketchd() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sketchd"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("SKETCHD_")) {
        command.env_remove(name);
    }
    command
}

/// A path inside the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A program in the Python environment that `scripts/test` installs, such as `python`.
pub fn python_tool(name: &str) -> Command {
    let path = repository("target/tools/python/bin").join(name);
    assert!(path.exists(), "{} is missing: scripts/test installs it", path.display());
    Command::new(path)
}

/// A path inside the npm packages that `scripts/test` installs. Scripts under `tests` find them unaided.
pub fn node_module(path: &str) -> PathBuf {
    let path = repository("tests/node_modules").join(path);
    assert!(path.exists(), "{} is missing: scripts/test installs it", path.display());
    path
}

/// Runs a command that must succeed, and gives its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

/// Runs a command that must fail, and gives its standard error.
#[track_caller]
pub fn failure_of(command: &mut Command) -> String {
    let mut process = Process::spawn(command);
    assert!(!process.wait().success(), "{command:?} succeeded");
    process.stderr()
}

/// Polls until `check` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Polls until `check` holds.
#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// Epoch seconds.
pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

/// A child process whose output is collected. It is killed when dropped.
pub struct Process {
    child: Child,
    outputs: [Arc<Mutex<String>>; 2],
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let outputs =
            [collect(child.stdout.take().unwrap()), collect(child.stderr.take().unwrap())];
        Self { child, outputs }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.outputs[0].lock().unwrap().clone()
    }

    pub fn stderr(&self) -> String {
        self.outputs[1].lock().unwrap().clone()
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    /// Waits for it to end, and for the last of its output.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("a process to end", || self.child.try_wait().unwrap());
        wait_until("its output to end", || {
            self.outputs.iter().all(|output| Arc::strong_count(output) == 1)
        });
        status
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("standard error of process {}:\n{}", self.id(), self.stderr());
        }
    }
}

fn collect(stream: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::<Mutex<String>>::default();
    let shared = text.clone();
    std::thread::spawn(move || {
        for line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
            *shared.lock().unwrap() += &(String::from_utf8_lossy(&line) + "\n");
        }
    });
    text
}

/// An HTTP reply.
#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub text: String,
}

impl Reply {
    /// The body of a reply that must be a 200.
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error}: {}", self.text))
    }

    /// The message of a reply that must be an error with `status`.
    #[track_caller]
    pub fn error(&self, status: u16) -> String {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str::<Value>(&self.text).unwrap()["message"].as_str().unwrap().to_owned()
    }
}

/// One request to any loopback URL.
pub fn request(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Result<Reply, ureq::Error> {
    let config = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(DEADLINE));
    let builder = ureq::http::Request::builder().method(method).uri(url);
    let builder =
        headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
    let (parts, body) = config.build().new_agent().run(builder.body(body)?)?.into_parts();
    let text = String::from_utf8_lossy(&body.into_with_config().read_to_vec()?).into_owned();
    Ok(Reply { status: parts.status.as_u16(), headers: parts.headers, text })
}

/// `path` with a query string.
pub fn with_query(path: &str, parameters: &[(&str, &str)]) -> String {
    format!(
        "{path}?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish()
    )
}

/// Writes `cert.pem` and `key.pem`, for 127.0.0.1.
pub fn make_certificate(directory: &Path) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out cert.pem \
        -subj /CN=sketchd -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    output_of(Command::new("openssl").args(request.split_whitespace()).current_dir(directory));
}

/// A new directory for a process to work in.
pub fn new_home() -> Arc<TempDir> {
    Arc::new(TempDir::new().unwrap())
}

/// A running `sketchd serve` or `sketchd agent`.
pub struct Server {
    pub process: Process,
    /// Its working directory, which holds `data`.
    pub home: Arc<TempDir>,
    pub http: SocketAddr,
}

impl Server {
    /// Starts on a new store. `args` may set any flag, the listeners included.
    pub fn start(args: &[&str]) -> Self {
        Self::start_in(new_home(), args)
    }

    /// Starts on a new store with this TOML as its config file, `sketchd.toml`.
    pub fn with_config(toml: &str, args: &[&str]) -> Self {
        let home = TempDir::new().unwrap();
        std::fs::write(home.path().join("sketchd.toml"), toml).unwrap();
        Self::start_in(Arc::new(home), &[&["--config", "sketchd.toml"], args].concat())
    }

    pub fn start_in(home: Arc<TempDir>, args: &[&str]) -> Self {
        Self::launch(&mut Self::command(home.path(), args), home)
    }

    /// The command that [`Server::start_in`] runs.
    pub fn command(home: &Path, args: &[&str]) -> Command {
        Self::daemon("serve", home, args)
    }

    /// `serve` or `agent`, with a free port for each listener that `args` does not set.
    pub fn daemon(role: &str, home: &Path, args: &[&str]) -> Command {
        let mut command = sketchd();
        command.current_dir(home).arg(role).args(args);
        for listener in
            ["--udp", "--admin", "--http"].into_iter().filter(|flag| !args.contains(flag))
        {
            command.args([listener, "127.0.0.1:0"]);
        }
        command
    }

    /// Runs `command` and waits until it is up.
    pub fn launch(command: &mut Command, home: Arc<TempDir>) -> Self {
        let mut process = Process::spawn(command);
        wait_until("the server to start", || {
            assert!(!process.has_exited(), "the server exited");
            process.stdout().contains("server is up")
        });
        let http = logged_address(&process, "http");
        Self { process, home, http }
    }

    /// The address of the listener that the log calls `udp`, `tcp`, `admin` or `http`.
    pub fn address(&self, listener: &str) -> SocketAddr {
        logged_address(&self.process, listener)
    }

    /// Sends SIGTERM, checks for a clean exit, and gives the directory to start in again.
    pub fn stop(mut self) -> Arc<TempDir> {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
        self.home.clone()
    }

    /// Sends SIGKILL, and gives the directory to start in again.
    pub fn kill(self) -> Arc<TempDir> {
        self.home.clone()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.http)
    }

    pub fn get(&self, path: &str) -> Reply {
        request("GET", &self.url(path), &[], b"").unwrap()
    }

    pub fn post(&self, path: &str, content_type: &str, body: impl AsRef<[u8]>) -> Reply {
        request("POST", &self.url(path), &[("content-type", content_type)], body.as_ref()).unwrap()
    }

    /// Stores lines that must all be good.
    #[track_caller]
    pub fn write(&self, lines: &str) {
        let report = self.post("/api/v1/write", "text/plain", lines).json();
        assert_eq!(report["rejected"], 0, "{report}");
    }

    /// Sends one datagram.
    pub fn send(&self, datagram: impl AsRef<[u8]>) {
        UdpSocket::bind("127.0.0.1:0")
            .unwrap()
            .send_to(datagram.as_ref(), self.address("udp"))
            .unwrap();
    }

    /// Waits until it has received this many lines in all, good or bad.
    #[track_caller]
    pub fn wait_for_lines(&self, lines: u64) {
        wait_until("lines to arrive", || {
            self.status()["ingest"]["lines_received"].as_u64() >= Some(lines)
        });
    }

    pub fn status(&self) -> Value {
        self.get("/api/v1/status").json()
    }

    /// The answer to a pipeline that must succeed.
    #[track_caller]
    pub fn query(&self, expression: &str) -> Value {
        self.get(&with_query("/api/v1/query", &[("q", expression)])).json()
    }

    /// The total of a counter pattern over all time.
    #[track_caller]
    pub fn total(&self, pattern: &str) -> f64 {
        self.value(&format!("sum(coalesce(combine(fetch(\"{pattern}\"))))")).unwrap_or(0.0)
    }

    /// The first point's value in the answer to a pipeline, if it has one.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Option<f64> {
        self.query(expression)["series"][0]["points"][0]["value"].as_f64()
    }
}

/// The address that the log gives for a listener.
pub fn logged_address(process: &Process, listener: &str) -> SocketAddr {
    let mark = format!("{listener} listening on ");
    wait_for(&mark, || {
        process.stderr().lines().find_map(|line| line.split_once(&mark)?.1.parse().ok())
    })
}
