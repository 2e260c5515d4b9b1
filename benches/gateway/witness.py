"""An upstream that notes each request in `seen.txt` before it answers. Run as `witness.py PORT`.

`GET /bytes/N` gives N bytes. Any other answer is the length and CRC-32 of the request's body.
"""

import http.server
import sys
import zlib
from collections.abc import Iterator

from processes import LOOPBACK

SEEN = "seen.txt"
# Its length is prime, so a piece that is dropped or repeated shifts all that follows.
PATTERN = bytes(range(251)) * 1000


def command(port: int) -> list[str]:
    return [sys.executable, "-B", __file__, str(port)]


def pattern(size: int) -> Iterator[bytes]:
    return (PATTERN[: size - start] for start in range(0, size, len(PATTERN)))


def checksum(pieces: Iterator[bytes]) -> str:
    size, crc = 0, 0
    for piece in pieces:
        size, crc = size + len(piece), zlib.crc32(piece, crc)
    return f"{size} {crc:08x}"


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = 65536

    def do_GET(self) -> None:
        if self.path.startswith("/bytes/"):
            size = int(self.path.removeprefix("/bytes/"))
            self._answer(size, pattern(size))
        else:
            self.do_POST()

    def do_POST(self) -> None:
        with open(SEEN, "a") as seen:
            seen.write(f"{self.command} {self.path}\n")
        text = checksum(self._body()).encode()
        self._answer(len(text), iter([text]))

    def _body(self) -> Iterator[bytes]:
        left = int(self.headers.get("Content-Length", 0))
        while left and (piece := self.rfile.read(min(left, len(PATTERN)))):
            left -= len(piece)
            yield piece

    def _answer(self, size: int, pieces: Iterator[bytes]) -> None:
        self.send_response_only(200)
        self.send_header("Content-Length", str(size))
        self.end_headers()
        self.wfile.writelines(pieces)


if __name__ == "__main__":
    http.server.ThreadingHTTPServer.request_queue_size = 1024
    http.server.ThreadingHTTPServer((LOOPBACK, int(sys.argv[1])), Handler).serve_forever()
