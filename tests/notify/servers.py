"""A real SMTP server and a real webhook on loopback. Either can stall, and come back."""

import email
import email.policy
import json
import socket
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller

PASSWORD = "hunter2-secret"


class Recipient:
    """Stalled at first: it takes connections, and answers none. `got` has titles and bodies."""

    def __init__(self):
        self.got, self.raw = [], []
        self._stalled = socket.create_server(("127.0.0.1", 0))
        self.port = self._stalled.getsockname()[1]
        self._stack = ExitStack()
        self._stack.callback(self._stalled.close)

    @property
    def titles(self):
        return [title for title, _ in self.got]

    def await_a_caller(self):
        self._stalled.settimeout(120)
        self._stack.enter_context(self._stalled.accept()[0])

    def answer(self):
        self._stack.close()
        self._serve()

    def close(self):
        self._stack.close()


class Mailbox(Recipient):
    @property
    def url(self):
        return f"mailto://127.0.0.1:{self.port}?from=mpcd@example.org&to=duty@example.org&cto=2"

    def _serve(self):
        controller = Controller(self, "127.0.0.1", self.port, ready_timeout=60)
        controller.start()
        self._stack.callback(controller.stop)

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.raw.append(message)
        self.got.append((message["Subject"], message.get_body(("plain",)).get_content()))
        return "250 OK"


class Webhook(Recipient):
    @property
    def url(self):
        return f"json://mpcd:{PASSWORD}@127.0.0.1:{self.port}/{PASSWORD}?rto=2"

    def _serve(self):
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.raw.append(sent)
                hook.got.append((sent["title"], sent["message"]))
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        server = self._stack.enter_context(ThreadingHTTPServer(("127.0.0.1", self.port), Handler))
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        self._stack.callback(server.shutdown)


@contextmanager
def recipients(monkeypatch):
    """Give the channels `mail` and `hook` their URLs."""
    both = Mailbox(), Webhook()
    monkeypatch.setenv("MPCD_NOTIFY_MAIL", both[0].url)
    monkeypatch.setenv("MPCD_NOTIFY_HOOK", both[1].url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    try:
        yield both
    finally:
        for one in both:
            one.close()
