"""Asks Outrider's process for drafts, over a Unix socket. Replies are timed and checked."""

import json
import logging
import socket
import time
from collections.abc import Callable, Mapping, Sequence

from .messages import PROTOCOL_VERSION, Draft, Options, Reply, count_mask_bytes

# Under vLLM's logger, so that it has vLLM's handlers.
logger = logging.getLogger("vllm.outrider")

# After a failure, the client pauses for this many times wait_ms. Each further failure doubles that.
FIRST_PAUSE_WAITS = 10
MAX_PAUSE_SECONDS = 5.0


class DraftClient:
    def __init__(
        self,
        options: Options,
        vocab_size: int,
        hello: Mapping[str, object],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._path = str(options.socket.expanduser())
        self._wait = options.wait_ms / 1000
        self._vocab_size = vocab_size
        self._hello = _encode({"protocol": PROTOCOL_VERSION, **hello})
        self._clock = clock
        self._socket: socket.socket | None = None
        self._pause_seconds = 0.0
        self._paused_until = 0.0

    def ask(self, reports: Sequence[Mapping[str, object]], width: int) -> list[Draft] | None:
        """Returns a draft of at most `width` tokens for each report, or None. It never raises."""
        if self._clock() < self._paused_until:
            return None
        try:
            # Base64 takes less than twice a mask's size, and 16 bytes cover a token.
            limit = 64 + len(reports) * (width + 2) * (2 * count_mask_bytes(self._vocab_size) + 16)
            line = self._exchange(_encode({"width": width, "reports": reports}), limit)
            drafts = Reply.model_validate_json(line).drafts
            self._check(drafts, len(reports), width)
        except (OSError, ValueError) as error:
            self._pause(error)
            return None
        self._pause_seconds = 0.0
        return drafts

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _exchange(self, message: bytes, limit: int) -> bytearray:
        """Connecting, sending and receiving share one deadline."""
        deadline = time.monotonic() + self._wait

        def bound(connection: socket.socket) -> socket.socket:
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError("timed out")
            connection.settimeout(left)
            return connection

        if not self._socket:
            self._socket = socket.socket(socket.AF_UNIX)
            bound(self._socket).connect(self._path)
            message = self._hello + message
        bound(self._socket).sendall(message)
        line = bytearray()
        while not line.endswith(b"\n"):
            piece = bound(self._socket).recv(2**16)
            if not piece:
                raise ConnectionError("the connection was closed")
            line += piece
            if len(line) > limit:
                raise ValueError("the reply is too long")
        return line

    def _check(self, drafts: list[Draft], count: int, width: int) -> None:
        if len(drafts) != count:
            raise ValueError(f"{len(drafts)} drafts came for {count} requests")
        for draft in drafts:
            if len(draft.tokens) > width or len(draft.masks) > len(draft.tokens) + 1:
                raise ValueError("a draft is too long")
            if any(token >= self._vocab_size for token in draft.tokens):
                raise ValueError("a draft has a token outside the vocabulary")
            if any(len(mask) != count_mask_bytes(self._vocab_size) for mask in draft.masks):
                raise ValueError("a mask does not fit the vocabulary")

    def _pause(self, error: Exception) -> None:
        """Closes the connection too, so that a late reply is never taken for the next step's."""
        self.close()
        if self._pause_seconds == 0:
            logger.warning("Going on without drafts from %s: %.200s", self._path, error)
        longer = 2 * self._pause_seconds or FIRST_PAUSE_WAITS * self._wait
        self._pause_seconds = min(MAX_PAUSE_SECONDS, longer)
        self._paused_until = self._clock() + self._pause_seconds


def _encode(message: Mapping[str, object]) -> bytes:
    return json.dumps(message).encode() + b"\n"
