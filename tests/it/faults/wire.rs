//! HTTP/1.1 on bare sockets, for both sides of the gateway. It writes whatever it is told, and reads strictly.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::TcpSocket;
use tokio::task::JoinHandle;

use crate::support::RUNTIME;

pub struct Wire(pub BufReader<TcpStream>);

#[derive(Clone, Debug)]
pub struct Head {
    pub line: String,
    pub fields: Vec<(String, String)>,
    /// How many requests came before this one on its connection.
    pub earlier: usize,
}

/// An upstream whose answers are scripted.
pub struct Scripted {
    pub url: String,
    heads: Arc<Mutex<Vec<Head>>>,
    connections: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

/// A port that refuses connections, and that nobody else can take.
pub struct Vacant(TcpSocket);

/// What a script does with its connection after a request.
#[derive(Clone, Copy, Debug)]
pub enum Then {
    Keep,
    /// After a whole reply that did not announce it, this races with the gateway's next request: a write may get 502.
    Close,
    Reset,
}

impl Wire {
    pub fn to(port: u16) -> Self {
        Self::of(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    fn of(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// False if the other side has gone.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    /// Sends a request such as `GET /x`, with no body.
    pub fn begin(&mut self, line: &str) -> &mut Self {
        self.send(format!("{line} HTTP/1.1\r\nHost: a\r\n\r\n"));
        self
    }

    /// The status and body of the next final reply, or `None` if it is not whole.
    pub fn reply(&mut self) -> Option<(u16, String)> {
        let head = std::iter::from_fn(|| self.head()).find(|head| head.status() >= 200)?;
        Some((head.status(), self.body(&head)?))
    }

    pub fn status(&mut self) -> Option<u16> {
        self.reply().map(|(status, _)| status)
    }

    pub fn head(&mut self) -> Option<Head> {
        let mut head = Head { line: self.line()?, fields: Vec::new(), earlier: 0 };
        loop {
            match self.line()?.split_once(':') {
                Some((name, value)) => head.fields.push((name.to_lowercase(), value.trim().into())),
                None => return Some(head),
            }
        }
    }

    /// `None` if the body is cut off.
    pub fn body(&mut self, head: &Head) -> Option<String> {
        let mut body = Vec::new();
        match (&head.all("content-length")[..], &head.all("transfer-encoding")[..]) {
            ([], []) if !head.line.starts_with("HTTP/") || matches!(head.status(), 204 | 304) => {}
            ([], []) => drop(unless_gone(self.0.read_to_end(&mut body))?),
            ([length], []) => body = self.bytes(length.parse().unwrap())?,
            ([], ["chunked"]) => loop {
                let size = usize::from_str_radix(&self.line()?, 16).unwrap();
                body.extend(self.bytes(size)?);
                assert_eq!(self.line()?, "");
                if size == 0 {
                    break;
                }
            },
            _ => panic!("the gateway sent ambiguous framing: {head:?}"),
        }
        Some(String::from_utf8_lossy(&body).into())
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; count];
        unless_gone(self.0.read_exact(&mut bytes)).map(|()| bytes)
    }

    /// All that comes until the other side closes, which it must.
    pub fn rest(&mut self) -> String {
        let mut rest = Vec::new();
        unless_gone(self.0.read_to_end(&mut rest));
        String::from_utf8_lossy(&rest).into()
    }

    /// Answers 200 with this text.
    pub fn answer(&mut self, text: &str) -> Then {
        self.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{text}", text.len()));
        Then::Keep
    }

    /// Reads the request's body, and answers with its method, target and body.
    pub fn echo(&mut self, head: &Head) -> Then {
        self.body(head).map_or(Then::Close, |body| self.answer(format!("{} {body}", head.request()).trim_end()))
    }

    fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        unless_gone(self.0.read_until(b'\n', &mut line))?;
        let line = String::from_utf8_lossy(line.strip_suffix(b"\n")?);
        Some(line.strip_suffix('\r').expect("the gateway sent a bare line feed").into())
    }
}

#[track_caller]
fn unless_gone<T>(result: std::io::Result<T>) -> Option<T> {
    let is_silent = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    assert!(!is_silent, "the other side neither sends nor closes");
    result.ok()
}

impl Head {
    pub fn status(&self) -> u16 {
        self.line[9..12].parse().unwrap()
    }

    /// The method and the target.
    pub fn request(&self) -> &str {
        self.line.strip_suffix(" HTTP/1.1").unwrap_or(&self.line)
    }

    /// The last segment of the target, as a number.
    pub fn case(&self) -> Option<usize> {
        self.request().rsplit('/').next()?.parse().ok()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.fields.iter().filter(|(other, _)| other == name).map(|(_, value)| value.as_str()).collect()
    }
}

impl Vacant {
    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// `talk` gets each connection, on a thread of its own.
    pub fn accept(self, talk: impl Fn(Wire) + Send + Sync + 'static) -> JoinHandle<()> {
        let (listener, talk) = (RUNTIME.block_on(async { self.0.listen(1024) }).unwrap(), Arc::new(talk));
        RUNTIME.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (stream, talk) = (stream.into_std().unwrap(), Arc::clone(&talk));
                stream.set_nonblocking(false).unwrap();
                std::thread::spawn(move || talk(Wire::of(stream)));
            }
        })
    }

    /// `script` gets each request once its head is read.
    pub fn serve(self, script: impl Fn(&Head, &mut Wire) -> Then + Send + Sync + 'static) -> Scripted {
        let (url, heads, connections) = (self.url(), Arc::<Mutex<Vec<Head>>>::default(), Arc::<AtomicUsize>::default());
        let (log, counter) = (Arc::clone(&heads), Arc::clone(&connections));
        let task = self.accept(move |mut wire| {
            counter.fetch_add(1, Ordering::Relaxed);
            wire.0.get_ref().set_read_timeout(None).unwrap();
            for earlier in 0.. {
                let Some(head) = wire.head().map(|head| Head { earlier, ..head }) else { return };
                log.lock().unwrap().push(head.clone());
                match script(&head, &mut wire) {
                    Then::Keep => {}
                    Then::Close => return,
                    Then::Reset => return TcpSocket::from_std_stream(wire.0.into_inner()).set_zero_linger().unwrap(),
                }
            }
        });
        Scripted { url, heads, connections, task }
    }
}

impl Scripted {
    pub fn new(script: impl Fn(&Head, &mut Wire) -> Then + Send + Sync + 'static) -> Self {
        Vacant::new().serve(script)
    }

    pub fn echoing() -> Self {
        Self::new(|head, wire| wire.echo(head))
    }

    /// Takes what has arrived since the last call.
    pub fn take(&self) -> Vec<Head> {
        std::mem::take(&mut self.heads.lock().unwrap())
    }

    pub fn requests(&self) -> Vec<String> {
        self.take().iter().map(|head| head.request().into()).collect()
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

impl Drop for Scripted {
    fn drop(&mut self) {
        self.task.abort();
    }
}
