"""Reads batches from test/vllm/sampler.check.ts, and prints the token chosen for each row."""

import base64
import json
import sys

import torch

from outrider_vllm import sampler
from outrider_vllm.messages import Reply, RequestArgs
from outrider_vllm.request import REQUESTS, Request, find_rows


def choose(batch):
    """Lays the batch out as vLLM does: slots in any order, and stale tokens past each end."""
    vocab_size, requests = batch["vocab_size"], batch["requests"]
    history = torch.full((len(requests), 256), 3, dtype=torch.int32)
    layout, logits = [], []
    REQUESTS.clear()
    for slot, one in zip(reversed(range(len(requests))), requests, strict=True):
        tokens, draft = one["tokens"], Reply.model_validate_json(one["reply"]).drafts[0]
        if "args" in one:
            request = Request(RequestArgs.model_validate_json(one["args"]), vocab_size)
            request.masks, request.masks_at = draft.masks, one["masks_at"]
            REQUESTS[slot] = request
        history[slot, : len(tokens)] = torch.tensor(tokens)
        for depth, token in enumerate([tokens[-1], *draft.tokens]):
            layout.append((slot, len(tokens) - 1 + depth, depth, token))
        logits.append(base64.b64decode(one["logits"]))
    table = torch.frombuffer(bytearray().join(logits), dtype=torch.float32).view(-1, vocab_size)
    rows = find_rows(*map(list, zip(*layout, strict=True)))
    return sampler.choose_tokens(table, rows, history).tolist()


# Small enough that a request's rows are split between chunks.
sampler.MAX_CHUNK_LOGITS = 2**15
torch.set_num_threads(1)
json.dump([choose(batch) for batch in json.load(sys.stdin)], sys.stdout)
