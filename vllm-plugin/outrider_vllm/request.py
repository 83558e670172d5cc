"""The state of Outrider's requests, which the logits processor and the speculator share."""

from dataclasses import dataclass

from .messages import RequestArgs, count_mask_bytes


class Request:
    def __init__(self, args: RequestArgs, vocab_size: int) -> None:
        """Raises ValueError for arguments that do not fit the vocabulary."""
        self.args = args
        self.bias: dict[int, float] = {}
        for token, bias in args.sampling.logit_bias:
            self.bias[token] = self.bias.get(token, 0) + bias
        if max([args.retry_token, *self.bias]) >= vocab_size:
            raise ValueError("a token is outside the vocabulary")
        if args.mask is not None and len(args.mask) != count_mask_bytes(vocab_size):
            raise ValueError("the mask does not fit the vocabulary")
        # The masks hold only for the step that starts when the answer has `masks_at` tokens.
        self.masks = [] if args.mask is None else [args.mask]
        self.masks_at = args.committed


@dataclass(frozen=True)
class Row:
    """One row of a step's logits."""

    request: Request
    slot: int
    # How many of vLLM's tokens the request has, before this step.
    length: int
    # The draft tokens that lead from those to this row.
    path: list[int]

    @property
    def position(self) -> int:
        """Where this row's token goes in the answer."""
        return self.length + len(self.path) - self.request.args.prompt_length

    @property
    def mask(self) -> bytes | None:
        request, depth = self.request, len(self.path)
        is_current = self.position - depth == request.masks_at
        return request.masks[depth] if is_current and depth < len(request.masks) else None


# By request slot. It is global because vLLM constructs the processor and the speculator separately.
REQUESTS: dict[int, Request] = {}


def find_rows(
    slots: list[int], positions: list[int], depths: list[int], input_ids: list[int]
) -> dict[int, Row]:
    """Picks out Outrider's rows, by their index. A request's rows are adjacent, and in order."""
    return {
        i: Row(REQUESTS[slot], slot, position + 1 - depth, input_ids[i + 1 - depth : i + 1])
        for i, (slot, position, depth) in enumerate(zip(slots, positions, depths, strict=True))
        if slot in REQUESTS
    }
