"""An HTTP proxy on loopback, by which benchmarks and tests count, delay or refuse the requests to an MLflow
server.
"""

import http.client
import http.server
import threading
import urllib.parse
from collections.abc import Callable
from typing import Any

# It is called with a request's method, path and body. It returns a status with headers to answer with, "hang
# up" to close the connection, or None to pass the request on.
Rule = Callable[[str, str, bytes], Any]


class Proxy(http.server.ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, uri: str, rule: Rule) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.behind = urllib.parse.urlsplit(uri).netloc
        self.rule = rule
        self.uri = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def pass_on(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        action = self.server.rule(self.command, self.path, body)
        if action == "hang up":
            self.close_connection = True
            return
        if action:
            (status, headers) = action
            content = b"<html>No.</html>"
        else:
            connection = http.client.HTTPConnection(self.server.behind)
            connection.request(self.command, self.path, body, dict(self.headers))
            answer = connection.getresponse()
            status = answer.status
            headers = {"Content-Type": answer.getheader("Content-Type")}
            content = answer.read()
            connection.close()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = pass_on

    def log_message(self, *_: Any) -> None:
        pass
