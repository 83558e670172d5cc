"""The speculator. After each step it reports the new tokens to Outrider, and takes its drafts."""

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.distributed import get_tp_group
from vllm.v1.worker.gpu.input_batch import InputBatch
from vllm.v1.worker.gpu.spec_decode.speculator import BaseSpeculator
from vllm.v1.worker.gpu.states import RequestState

from .client import DraftClient
from .config import describe_server, read_options
from .request import REQUESTS

# A report repeats earlier tokens, so that Outrider can catch up after steps that it missed.
REPORTED_STEPS = 4
# vLLM runs the padding through the model, so it must be a real token.
PADDING = 0


class OutriderSpeculator(BaseSpeculator):
    def __init__(
        self, vllm_config: VllmConfig, device: torch.device, req_states: RequestState
    ) -> None:
        spec = vllm_config.speculative_config
        self._device = device
        self._states = req_states
        self._width: int = spec.num_speculative_tokens
        self._client = DraftClient(
            read_options(spec), req_states.vocab_size, describe_server(vllm_config)
        )

    def init_cudagraph_manager(self, cudagraph_mode: object) -> None:
        """vLLM requires this and `capture`, but drafting runs nothing on the device."""

    def capture(self) -> None:
        """See `init_cudagraph_manager`."""

    def propose(
        self,
        input_batch: InputBatch,
        attn_metadata: object,
        slot_mappings: object,
        last_hidden_states: Tensor,
        aux_hidden_states: object,
        num_sampled: Tensor,
        *_: object,
        dummy_run: bool = False,
        num_speculative_tokens: int | None = None,
        **__: object,
    ) -> Tensor:
        slots: list[int] = input_batch.idx_mapping_np.tolist()
        chains = [[PADDING] * self._width for _slot in range(input_batch.num_reqs)]
        if not dummy_run and not REQUESTS.keys().isdisjoint(slots):
            width = self._width if num_speculative_tokens is None else num_speculative_tokens
            for i, tokens in self._fetch_drafts(slots, num_sampled, width).items():
                chains[i][: len(tokens)] = tokens
        return torch.tensor(chains, dtype=torch.int64, device=self._device).view(-1, self._width)

    def shutdown(self) -> None:
        self._client.close()
        super().shutdown()

    def _fetch_drafts(
        self, slots: list[int], num_sampled: Tensor, width: int
    ) -> dict[int, list[int]]:
        """Returns drafts by their place in the batch, and keeps their masks for the next step."""
        reports, lengths = {}, {}
        for i, (count, total, *tail) in enumerate(self._read_tails(slots, num_sampled)):
            # A request that is still being prefilled has sampled nothing.
            if count > 0 and (request := REQUESTS.get(slots[i])):
                lengths[i] = total - request.args.prompt_length
                tail = tail[max(0, len(tail) - lengths[i]) :]
                reports[i] = {"tag": request.args.tag, "length": lengths[i], "tail": tail}
        if not reports:
            return {}

        # Every tensor-parallel rank must verify the same tokens, so one asks for all.
        group = get_tp_group()
        asked = self._client.ask(list(reports.values()), width) if group.is_first_rank else None
        drafts = dict(zip(reports, group.broadcast_object(asked) or [], strict=False))
        for i, draft in drafts.items():
            request = REQUESTS[slots[i]]
            request.masks, request.masks_at = draft.masks, lengths[i]
        return {i: draft.tokens for i, draft in drafts.items()}

    def _read_tails(self, slots: list[int], num_sampled: Tensor) -> list[list[int]]:
        """For each slot, in one copy to the host: its new tokens' count, its length, its tail."""
        indexes = torch.tensor(slots, device=self._device)[:, None]
        totals = self._states.total_len.gpu[indexes].long()
        offsets = torch.arange(-REPORTED_STEPS * (self._width + 1), 0, device=self._device)
        tails = self._states.all_token_ids.gpu[indexes, (totals + offsets).clamp(min=0)]
        counts = num_sampled[: len(slots), None].long()
        return torch.cat([counts, totals, tails.long()], dim=1).tolist()
