"""What the plugin is told, and its checks. gpu-backend/vllm/messages.ts is the other side."""

from pathlib import Path
from typing import Annotated

from pydantic import Base64Bytes, BaseModel, ConfigDict, Field

PROTOCOL_VERSION = 1

Count = Annotated[int, Field(ge=0, lt=2**31)]
Share = Annotated[float, Field(ge=0, le=1)]


class Message(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Options(Message):
    """`speculator_options` in vLLM's `--speculative-config`."""

    socket: Path = Path("~/.outrider-vllm/drafts.sock")
    wait_ms: Annotated[float, Field(gt=0, le=1000)] = 20


class Sampling(Message):
    seed: float
    choice: Count
    temperature: Annotated[float, Field(ge=0)]
    top_k: Annotated[int, Field(ge=0)]
    top_p: Share
    min_p: Share
    presence_penalty: float
    frequency_penalty: float
    repetition_penalty: Annotated[float, Field(gt=0)] = 1
    logit_bias: list[tuple[Count, float]]

    @property
    def is_penalised(self) -> bool:
        return (self.presence_penalty, self.frequency_penalty, self.repetition_penalty) != (0, 0, 1)


class RequestArgs(Message):
    """`vllm_xargs.outrider` in a request, as JSON text."""

    tag: Annotated[str, Field(max_length=64)]
    sampling: Sampling
    # vLLM's prompt is the real one, and then `committed` tokens of the answer.
    prompt_length: Count
    committed: Count
    # Sampled in place of a token that cannot be chosen exactly. Outrider then asks again.
    retry_token: Count
    # For an answer with a grammar: the tokens that may come first, a bit for each.
    mask: Base64Bytes | None = None


class Draft(Message):
    tokens: list[Count] = []
    # For an answer with a grammar: the mask at the answer's end, and then after each token.
    masks: list[Base64Bytes] = []


class Reply(Message):
    """One draft for each request of a step, in order."""

    drafts: list[Draft]


def count_mask_bytes(vocab_size: int) -> int:
    return 4 * ((vocab_size + 31) // 32)
