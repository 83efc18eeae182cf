//! Serves the metrics over HTTP. Whatever the network sends, the daemon is asked at most
//! ten times a second.

use super::text;
use crate::output;
use anyhow::{Context, Result};
use gpuprio_api::Client;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// A further connection ends the oldest, so that idle ones cannot keep Prometheus out.
const MAX_CONNECTIONS: usize = 128;
/// The longest request line and headers together. No body is read.
const MAX_REQUEST_BYTES: usize = 16 << 10;
const TIME_TO_ASK: Duration = Duration::from_secs(5);
/// The longest life of a connection, with the reading of the answer.
const TIME_IN_ALL: Duration = Duration::from_secs(15);
/// After this the daemon counts as down. Prometheus waits 10 s by default.
const TIME_FOR_THE_DAEMON: Duration = Duration::from_secs(3);
const FRESH_FOR: Duration = Duration::from_millis(100);
const FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// `HOST:PORT`, or `:PORT` for every IPv4 address.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let whole = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.into() };
    let wrong = |why| format!("{why}; write it like 127.0.0.1:9445");
    let mut found = whole.to_socket_addrs().map_err(|error| wrong(error.to_string()))?;
    found.next().ok_or_else(|| wrong("that host has no address".into()))
}

/// The last answer, and when it was had.
#[derive(Default)]
struct Metrics(Mutex<Option<(Instant, Bytes)>>);

impl Metrics {
    async fn current(self: Arc<Self>) -> Bytes {
        let mut last = self.0.lock().await;
        if let Some((_, text)) = last.as_ref().filter(|(time, _)| time.elapsed() < FRESH_FOR) {
            return text.clone();
        }
        let asking = tokio::task::spawn_blocking(|| Client::default().status());
        let status = match timeout(TIME_FOR_THE_DAEMON, asking).await {
            Ok(Ok(Ok(status))) => Some(status),
            _ => None,
        };
        let text = Bytes::from(text::of(status.as_ref()));
        *last = Some((Instant::now(), text.clone()));
        text
    }
}

fn response(status: StatusCode, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(FORMAT));
    response
}

async fn answer(request: Request<Incoming>, metrics: Arc<Metrics>) -> Response<Full<Bytes>> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, "use GET\n");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return refusal;
    }
    match request.uri().path() {
        // As a task of its own, it is finished even for a peer that hangs up.
        "/metrics" => match tokio::spawn(metrics.current()).await {
            Ok(text) => response(StatusCode::OK, text),
            Err(_) => response(StatusCode::INTERNAL_SERVER_ERROR, ""),
        },
        "/" => response(StatusCode::OK, "gpuprio's metrics are at /metrics\n"),
        _ => response(StatusCode::NOT_FOUND, "the metrics are at /metrics\n"),
    }
}

async fn serve_one(stream: TcpStream, metrics: Arc<Metrics>) {
    let service = service_fn(|request| {
        let answer = answer(request, Arc::clone(&metrics));
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(TIME_TO_ASK);
    http.max_buf_size(MAX_REQUEST_BYTES).keep_alive(false).half_close(true);
    // What goes wrong here is the peer's affair.
    let _ = timeout(TIME_IN_ALL, http.serve_connection(TokioIo::new(stream), service)).await;
}

async fn accept_all(listener: TcpListener) {
    let metrics = Arc::new(Metrics::default());
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors or memory: that will pass.
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(serve_one(stream, Arc::clone(&metrics))));
    }
}

async fn serve(address: SocketAddr) -> Result<()> {
    // The first process of a container ignores the signals that it does not handle.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    output::note(format!("serving http://{}/metrics", listener.local_addr()?));
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = accept_all(listener) => {}
    }
    Ok(())
}

/// Serves until a signal says to stop.
pub fn run(address: SocketAddr) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(address));
    runtime.shutdown_background();
    result
}
