"""Lets a stock vLLM verify Outrider's drafts, and sample as Outrider does. See docs/vllm.md."""

import logging

# vLLM marks the interfaces that this package implements as experimental.
TESTED_VLLM = "0.35"


def register() -> None:
    """Adds the speculative method "outrider". vLLM calls this in each of its processes."""
    from vllm import __version__

    # Raising would also stop a vLLM that shares this environment and does not use the method.
    if not __version__.startswith(f"{TESTED_VLLM}."):
        logging.getLogger(__name__).error(
            'The speculative method "outrider" is not available: it needs vLLM %s, and this is %s.',
            TESTED_VLLM,
            __version__,
        )
        return

    from vllm.v1.worker.gpu.spec_decode.speculator_config import register_speculative_method

    register_speculative_method("outrider", "outrider_vllm.config.OutriderConfig")
