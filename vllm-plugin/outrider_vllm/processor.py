"""The logits processor. It leaves one token possible in each of Outrider's rows.

Those requests have temperature 0, so vLLM accepts a draft token only if it is the one chosen here.
"""

import math

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.logger import init_logger
from vllm.sampling_params import SamplingParams
from vllm.v1.worker.gpu.sample.logits_processor import (
    LogitsContext,
    LogitsProcessor,
    LogitsProcRequestState,
)

from .messages import RequestArgs
from .request import REQUESTS, Request, find_rows
from .sampler import choose_tokens

logger = init_logger("vllm.outrider")


class OutriderProcessor(LogitsProcessor):
    def __init__(self, vllm_config: VllmConfig, req_states: LogitsProcRequestState) -> None:
        self._states = req_states

    @classmethod
    def validate_params(cls, sampling_params: SamplingParams) -> None:
        _read_args(sampling_params)

    def add_request(self, req_idx: int, sampling_params: SamplingParams) -> bool:
        REQUESTS.pop(req_idx, None)
        try:
            if args := _read_args(sampling_params):
                REQUESTS[req_idx] = Request(args, self._states.vocab_size)
        except ValueError as error:
            logger.warning("A request's Outrider arguments were ignored: %s", error)
        return req_idx in REQUESTS

    def apply(self, logits: Tensor, ctx: LogitsContext) -> Tensor:
        if REQUESTS.keys().isdisjoint(ctx.idx_mapping_np.tolist()):
            return logits
        layout = [ctx.expanded_idx_mapping, ctx.pos, ctx.expanded_local_pos, ctx.input_ids]
        rows = find_rows(*torch.stack([column.long() for column in layout]).tolist())
        if not rows:
            return logits
        try:
            tokens = choose_tokens(logits, rows, self._states.all_token_ids.gpu)
        except Exception:
            # An error that escaped, such as a lack of memory, would stop vLLM for every client.
            logger.exception("Outrider's sampler failed.")
            retry_tokens = [row.request.args.retry_token for row in rows.values()]
            tokens = torch.tensor(retry_tokens, device=logits.device)
        indexes = torch.tensor(list(rows), device=logits.device)
        logits.index_fill_(0, indexes, -math.inf)
        logits[indexes, tokens] = 0
        return logits


def _read_args(params: SamplingParams) -> RequestArgs | None:
    """Returns None for another client's request. Raises ValueError for malformed arguments."""
    text = (params.extra_args or {}).get("outrider")
    return None if text is None else RequestArgs.model_validate_json(text)
