//! HTTP/2 frame by frame, since no library would send what these tests do.

use super::wire::Wire;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GO_AWAY: u8 = 7;
pub const CONTINUATION: u8 = 9;
/// The flag that ends a stream, and that acknowledges settings or a ping.
pub const END: u8 = 1;
pub const END_HEADERS: u8 = 4;
/// `:status: 200`, from the static table.
pub const STATUS_200: u8 = 0x88;
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub struct Frames(pub Wire);

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frames {
    pub fn to(port: u16) -> Self {
        let mut frames = Self(Wire::to(port));
        frames.0.send(PREFACE);
        frames.send(SETTINGS, 0, 0, &[]);
        frames
    }

    pub fn accept(mut wire: Wire) -> Self {
        assert_eq!(wire.bytes(PREFACE.len()).unwrap(), PREFACE);
        let mut frames = Self(wire);
        frames.send(SETTINGS, 0, 0, &[]);
        frames
    }

    pub fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
        self.0.send([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }

    /// `line` is a method and a target.
    pub fn request(&mut self, stream: u32, flags: u8, line: &str, fields: &[(&str, &str)]) {
        let (method, path) = line.split_once(' ').unwrap();
        let first = [(":method", method), (":scheme", "http"), (":authority", "a"), (":path", path)];
        self.fields(stream, flags, &[&first, fields].concat());
    }

    pub fn fields(&mut self, stream: u32, flags: u8, fields: &[(&str, &str)]) {
        let block: Vec<_> =
            fields.iter().flat_map(|(name, value)| [vec![0], literal(name), literal(value)].concat()).collect();
        for (at, piece) in block.chunks(16_384).enumerate() {
            let last = if (at + 1) * 16_384 >= block.len() { END_HEADERS } else { 0 };
            let (kind, flags) = if at == 0 { (HEADERS, flags) } else { (CONTINUATION, 0) };
            self.send(kind, flags | last, stream, piece);
        }
    }

    /// Acknowledges settings and pings on the way.
    pub fn next(&mut self) -> Option<Frame> {
        let head = self.0.bytes(9)?;
        let payload = self.0.bytes(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize)?;
        let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
        match (head[3], head[4]) {
            (SETTINGS, 0) => self.send(SETTINGS, END, 0, &[]),
            (PING, 0) => self.send(PING, END, 0, &payload),
            _ => {}
        }
        Some(Frame { kind: head[3], flags: head[4], stream, payload })
    }

    pub fn find(&mut self, wanted: impl Fn(&Frame) -> bool) -> Option<Frame> {
        std::iter::from_fn(|| self.next()).find(wanted)
    }

    /// Whether the stream is answered with 200, and not with another status, a reset or the connection's end.
    pub fn is_served(&mut self, stream: u32) -> bool {
        self.find(|frame| frame.kind == GO_AWAY || (frame.stream == stream && matches!(frame.kind, HEADERS | RESET)))
            .is_some_and(|frame| frame.kind == HEADERS && frame.payload[0] == STATUS_200)
    }
}

fn literal(text: &str) -> Vec<u8> {
    let mut bytes = vec![text.len().min(127) as u8];
    if let Some(mut rest) = text.len().checked_sub(127) {
        while rest >= 128 {
            bytes.push(rest as u8 | 128);
            rest >>= 7;
        }
        bytes.push(rest as u8);
    }
    [bytes, text.into()].concat()
}
