"""Whatever Outrider's process does, the client gives checked drafts or none, and never raises."""

import base64
import contextlib
import json
import logging
import socket
import tempfile
import threading
import unittest
from pathlib import Path

from outrider_vllm.client import DraftClient
from outrider_vllm.messages import Options

VOCAB_SIZE, WIDTH = 100, 3
MASK = base64.b64encode(bytes(16)).decode()
REPORTS = [{"tag": "a", "length": 1, "tail": [5]}]

logging.disable()


def reply(*drafts):
    return json.dumps({"drafts": drafts}).encode() + b"\n"


class ClientTest(unittest.TestCase):
    def setUp(self):
        self.path = Path(self.enterContext(tempfile.TemporaryDirectory())) / "drafts.sock"
        self.listener = self.enterContext(socket.socket(socket.AF_UNIX))
        self.listener.bind(str(self.path))
        self.listener.listen()
        self.now = 0.0

    def open_client(self, wait_ms=1000):
        options = Options(socket=self.path, wait_ms=wait_ms)
        client = DraftClient(options, VOCAB_SIZE, {}, lambda: self.now)
        self.addCleanup(client.close)
        return client

    def ask(self, client, answer):
        def serve():
            with self.listener.accept()[0] as peer, peer.makefile() as lines:
                lines.readline(), lines.readline()
                with contextlib.suppress(OSError):
                    peer.sendall(answer)

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        drafts = client.ask(REPORTS, WIDTH)
        thread.join(10)
        self.assertFalse(thread.is_alive())
        return drafts

    def test_takes_the_largest_valid_draft(self):
        drafts = self.ask(self.open_client(), reply({"tokens": [0, 1, 99], "masks": [MASK] * 4}))
        self.assertEqual((drafts[0].tokens, drafts[0].masks), ([0, 1, 99], [bytes(16)] * 4))

    def test_refuses_bad_replies(self):
        for answer in [
            reply({"tokens": [1] * (WIDTH + 1)}),
            *(reply({"tokens": [token]}) for token in [VOCAB_SIZE, -1, 2**70, 1.5, None]),
            reply({"masks": [MASK] * 2}),
            reply({"masks": ["AAAA"]}),
            reply({"masks": ["A"]}),
            reply(),
            reply({}, {}),
            reply({}) * 2,
            b"[" * 300 + b"\n",
            b"\xff\n",
            b" " * 2**20 + reply({}),
            b'{"drafts"',
        ]:
            with self.subTest(answer[:60]):
                self.assertIsNone(self.ask(self.open_client(), answer))

    def test_goes_on_without_a_process(self):
        self.path.unlink()
        self.assertIsNone(self.open_client().ask(REPORTS, WIDTH))

    def test_asks_a_frozen_process_ever_less_often(self):
        client, asked_at = self.open_client(wait_ms=25), []
        self.listener.setblocking(False)
        for step in range(80):
            self.now = step / 4
            self.assertIsNone(client.ask(REPORTS, WIDTH))
            with contextlib.suppress(BlockingIOError), self.listener.accept()[0]:
                asked_at.append(self.now)
        self.assertEqual(asked_at, [0, 0.25, 0.75, 1.75, 3.75, 7.75, 12.75, 17.75])

    def test_asks_again_after_a_pause(self):
        client = self.open_client()
        self.assertIsNone(self.ask(client, b"no\n"))
        self.now = 5
        self.assertEqual(self.ask(client, reply({"tokens": [7]}))[0].tokens, [7])
