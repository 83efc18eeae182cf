//! `gpuprio metrics --listen`, on loopback.

use crate::lab::*;
use nix::sys::signal::Signal;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

struct Server {
    program: Program,
    address: String,
}

fn connect(address: &str) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// All that comes back before the connection ends, however it ends.
fn exchange(address: &str, request: &str) -> String {
    let Ok(mut stream) = connect(address) else { return String::new() };
    let _ = stream.write_all(request.as_bytes());
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer).into()
}

impl Server {
    fn start(lab: &Lab) -> Self {
        let program = Program::spawn(&mut lab.gpuprio("metrics --listen 127.0.0.1:0"));
        program.await_error("/metrics");
        let address = program.errors().split('/').nth(2).unwrap().into();
        Self { program, address }
    }

    fn get(&self, path: &str) -> String {
        exchange(&self.address, &format!("GET {path} HTTP/1.1\r\nHost: robot\r\n\r\n"))
    }

    #[track_caller]
    fn await_line(&self, line: &str) {
        await_that(line, || self.get("/metrics").lines().any(|found| found == line));
    }
}

#[test]
fn it_serves_the_metrics_whether_or_not_a_daemon_runs() {
    let mut lab = Lab::new("patched", "");
    let mut server = Server::start(&lab);
    let client = lab.puppet(70);
    let labels = format!(r#"{{pid="{}",name="puppet",rule=""}}"#, client.pid);
    server.await_line(&format!("gpuprio_process_priority{labels} 70"));
    assert!(server.get("/metrics?x=1").contains("content-type: text/plain; version=0.0.4"));
    assert!(server.get("/other").starts_with("HTTP/1.1 404"));
    assert!(exchange(&server.address, "POST /metrics HTTP/1.1\r\n\r\n").contains(" 405 "));

    lab.end_daemon(Signal::SIGTERM);
    server.await_line("gpuprio_up 0");
    lab.start_daemon();
    server.await_line("gpuprio_up 1");
    server.program.signal(Signal::SIGTERM);
    assert!(server.program.wait().success());
}

#[test]
fn slow_large_and_many_requests_keep_nobody_out() {
    let lab = Lab::new("patched", "");
    let server = Server::start(&lab);
    let large = format!("GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(100_000));
    assert!(!exchange(&server.address, &large).contains("200 OK"));
    let mut slow: Vec<_> = (0..300).map(|_| connect(&server.address).unwrap()).collect();
    assert!(server.get("/metrics").contains("gpuprio_up 1"));
    assert!(server.program.descriptors().len() < 200);

    let mut newest = slow.pop().unwrap();
    newest.write_all(b"GET /met").unwrap();
    newest.read_to_end(&mut Vec::new()).expect("the server hangs up");
}

#[test]
fn an_address_that_cannot_be_used_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (address, words) in [("9445", "like 127.0.0.1:9445"), (&taken, "in use")] {
        let (code, _, errors) =
            finish(Command::new(binary("gpuprio")).args(["metrics", "--listen", address]));
        assert!(code != 0 && errors.contains(address) && errors.contains(words), "{errors}");
    }
}

#[test]
#[ignore = "`.ci/full prometheus` installs Prometheus and runs this"]
fn prometheus_scrapes_it_and_raises_an_alert_for_a_missed_deadline() {
    let lab =
        Lab::new("patched", &rule("late", "name = 'puppet'", "priority = 9\ndeadline = '2ms'"));
    let server = Server::start(&lab);
    let mut client = lab.puppet(9);
    let text = lab.room.write("metrics", succeed(&mut lab.gpuprio("metrics")));
    let text = std::fs::File::open(text).unwrap();
    succeed(Command::new("promtool").args(["check", "metrics"]).stdin(text));

    let settings = serde_json::json!({
        "global": { "scrape_interval": "500ms", "evaluation_interval": "500ms" },
        "rule_files": [repository("deploy/prometheus/alerts.yml")],
        "scrape_configs": [{ "job_name": "gpu", "static_configs": [{ "targets": [server.address] }] }],
    });
    lab.room.write("prometheus.yml", settings.to_string());
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let mut command = lab.command("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let _prometheus = Program::spawn(command.arg(format!("--web.listen-address={address}")));
    let get = |path: &str| exchange(&address, &format!("GET /api/v1/{path} HTTP/1.0\r\n\r\n"));
    await_that("it has scraped", || get("query?query=gpuprio_process_priority").contains("\"9\""));
    assert!(!get("alerts").contains("Gpuprio"), "{}", get("alerts"));

    client.obey("run 0 20");
    await_that("the alert fires", || get("alerts").contains("GpuprioDeadlineMissed"));
    let _greedy = lab.enrol(&mut as_nobody(&lab.puppet_command(Some(99)), ""), true);
    await_that("the second one fires", || get("alerts").contains("GpuprioProtectionLost"));
}
