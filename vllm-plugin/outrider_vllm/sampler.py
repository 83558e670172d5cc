"""Outrider's sampler in batched tensor operations. It needs torch, and not vLLM.

It follows wasm/verify-tree.ts step by step, and rounds where that does: bias, penalties, the
grammar's mask, the filters, and then the argmax of logit / temperature + noise.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .noise import compute_noise, derive_key
from .request import Row

MIN_TEMPERATURE = 1e-6
MAX_FLOAT32 = 3.4e38
# vLLM sets no memory aside for a logits processor, so rows are taken this many logits at a time.
MAX_CHUNK_LOGITS = 2**22


def choose_tokens(logits: Tensor, rows: dict[int, Row], history: Tensor) -> Tensor:
    """Returns a token for each of `rows`. `history` holds each slot's tokens."""
    indexes = list(rows)
    size = max(1, MAX_CHUNK_LOGITS // logits.shape[1])
    chunks = [indexes[start : start + size] for start in range(0, len(indexes), size)]
    return torch.cat(
        [_choose(logits[chunk], [rows[i] for i in chunk], history) for chunk in chunks]
    )


def _choose(logits: Tensor, rows: list[Row], history: Tensor) -> Tensor:
    """Overwrites `logits`."""
    samplings = [row.request.args.sampling for row in rows]
    _add_bias(logits, rows)
    if some := [i for i, sampling in enumerate(samplings) if sampling.is_penalised]:
        logits[some] = _penalise(logits[some], [rows[i] for i in some], history)
    if some := [i for i, row in enumerate(rows) if row.request.args.mask is not None]:
        logits[some] = _mask(logits[some], [rows[i] for i in some])

    tokens = logits.argmax(dim=1)
    if some := [i for i, one in enumerate(samplings) if one.temperature >= MIN_TEMPERATURE]:
        tokens[some] = _sample(logits[some], [rows[i] for i in some])
    retry_tokens = tokens.new_tensor([row.request.args.retry_token for row in rows])
    return torch.where(logits.amax(dim=1).isfinite(), tokens, retry_tokens)


def _add_bias(logits: Tensor, rows: list[Row]) -> None:
    entries = [(i, *entry) for i, row in enumerate(rows) for entry in row.request.bias.items()]
    if not entries:
        return
    indexes, tokens, biases = map(list, zip(*entries, strict=True))
    logits[indexes, tokens] = (logits[indexes, tokens] + _column(biases, logits)[:, 0]).float()


def _penalise(logits: Tensor, rows: list[Row], history: Tensor) -> Tensor:
    samplings = [row.request.args.sampling for row in rows]
    repetition = _column([one.repetition_penalty for one in samplings], logits)
    presence = _column([one.presence_penalty for one in samplings], logits)
    frequency = _column([one.frequency_penalty for one in samplings], logits)
    is_seen, counts = _count_tokens(logits, rows, history)

    scaled = torch.where(
        logits > 0, (logits / repetition).clamp(max=MAX_FLOAT32), logits * repetition
    )
    penalised = torch.where(counts > 0, scaled - (presence + frequency * counts), scaled)
    return torch.where(is_seen, penalised.float(), logits)


def _count_tokens(logits: Tensor, rows: list[Row], history: Tensor) -> tuple[Tensor, Tensor]:
    """For each row: which tokens precede it at all, and how often each does in the answer.

    It counts afresh at each step, so nothing has to be undone after a rejection or a preemption.
    """
    device, vocab_size = logits.device, logits.shape[1]
    depth = max(len(row.path) for row in rows)
    width = max(row.length for row in rows)
    paths = [row.path + [-1] * (depth - len(row.path)) for row in rows]
    known = history[:, :width][[row.slot for row in rows]].long()
    places = torch.arange(width, device=device)
    known.masked_fill_(places >= _column([row.length for row in rows], logits), -1)
    tokens = torch.cat([known, known.new_tensor(paths)], dim=1)

    is_token = (tokens >= 0) & (tokens < vocab_size)
    is_answer = is_token.clone()
    is_answer[:, :width] &= places >= _column([r.request.args.prompt_length for r in rows], logits)
    tokens.clamp_(0, vocab_size - 1)
    zeros = torch.zeros_like(logits, dtype=torch.int32)
    is_seen = zeros.scatter_add(1, tokens, is_token.int()) > 0
    return is_seen, zeros.scatter_add_(1, tokens, is_answer.int())


def _mask(logits: Tensor, rows: list[Row]) -> Tensor:
    """A row whose mask did not arrive allows nothing, and so gives the retry token."""
    joined = bytearray().join(row.mask or bytes(len(row.request.args.mask or b"")) for row in rows)
    packed = torch.frombuffer(joined, dtype=torch.uint8).to(logits.device)
    bits = (packed[:, None] >> torch.arange(8, dtype=torch.uint8, device=logits.device)) & 1
    return logits.masked_fill_(bits.view(len(rows), -1)[:, : logits.shape[1]] == 0, -math.inf)


def _sample(logits: Tensor, rows: list[Row]) -> Tensor:
    samplings = [row.request.args.sampling for row in rows]
    temperature = _column([one.temperature for one in samplings], logits)
    peak = logits.amax(dim=1, keepdim=True).double()
    floor = (peak + temperature * _column([one.min_p for one in samplings], logits).log()).float()
    if some := [i for i, one in enumerate(samplings) if one.top_k > 0 or one.top_p < 1]:
        floor[some] = floor[some].maximum(_find_floor(logits[some], [rows[i] for i in some]))

    keys = [
        derive_key(one.seed, one.choice, row.position)
        for one, row in zip(samplings, rows, strict=True)
    ]
    scores = (logits - peak) / temperature + compute_noise(keys, logits.shape[1], logits.device)
    return scores.masked_fill_(logits < floor, -math.inf).argmax(dim=1)


def _find_floor(logits: Tensor, rows: list[Row]) -> Tensor:
    """The lowest logit that top-k and then top-p keep. Tokens that tie with it are kept too."""
    samplings = [row.request.args.sampling for row in rows]
    vocab_size = logits.shape[1]
    ranked = logits.sort(dim=1, descending=True).values
    top_k = _column([min(one.top_k or vocab_size, vocab_size) for one in samplings], logits)
    floor = ranked.gather(1, top_k.long() - 1)

    temperature = _column([one.temperature for one in samplings], logits)
    weights = ((ranked - ranked[:, :1].double()) / temperature).exp()
    totals = weights.masked_fill_(ranked < floor, 0).cumsum(dim=1)
    top_p = _column([one.top_p for one in samplings], logits)
    last = (totals[:, :-1] < top_p * totals[:, -1:]).sum(dim=1, keepdim=True)
    return torch.where(top_p < 1, ranked.gather(1, last), floor)


def _column(values: Sequence[float], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device=like.device)[:, None]
