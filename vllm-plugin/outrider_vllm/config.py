"""The speculative method's configuration, and what Outrider is told about this server."""

import hashlib
import os
from pathlib import Path

import vllm
from huggingface_hub import try_to_load_from_cache
from vllm.config import ModelConfig, SpeculativeConfig, VllmConfig
from vllm.platforms import current_platform
from vllm.v1.worker.gpu.spec_decode.speculator_config import SpeculatorConfig

from .messages import Options

PROCESSOR = "outrider_vllm.processor:OutriderProcessor"
WEIGHT_SUFFIXES = {".safetensors", ".bin", ".pt", ".gguf"}
SAMPLES_PER_FILE = 256


class OutriderConfig(SpeculatorConfig):
    speculator_class = "outrider_vllm.speculator.OutriderSpeculator"
    supported_options = frozenset({"speculator_options"})

    @classmethod
    def default_model(cls, spec: SpeculativeConfig) -> str:
        return "outrider"

    @classmethod
    def configure(cls, spec: SpeculativeConfig) -> None:
        """Refuses settings that would change Outrider's answers, and adds the logits processor."""
        super().configure(spec)
        read_options(spec)
        model = spec.target_model_config
        conflicts = {
            "rejection_sample_method": spec.rejection_sample_method != "standard",
            "enable_adaptive_verification": spec.enable_adaptive_verification,
            "--logprobs-mode": model.logprobs_mode != "raw_logprobs",
        }
        for name, is_set in conflicts.items():
            if is_set:
                raise ValueError(f'The speculative method "outrider" needs the default {name}.')
        if PROCESSOR not in (processors := model.logits_processors or []):
            model.logits_processors = [*processors, PROCESSOR]


def read_options(spec: SpeculativeConfig) -> Options:
    return Options.model_validate(spec.speculator_options or {})


def describe_server(config: VllmConfig) -> dict[str, object]:
    model = config.model_config
    return {
        "vocab_size": model.get_vocab_size(),
        "wait_ms": read_options(config.speculative_config).wait_ms,
        # What decides the logits. An answer moves only between servers that agree on all of it.
        "identity": {
            "vllm": vllm.__version__,
            "device": current_platform.get_device_name(),
            "weights": _identify_weights(model),
            "overrides": str(model.hf_overrides),
            "dtype": str(model.dtype),
            "quantization": str(model.quantization),
            "kv_cache_dtype": str(config.cache_config.cache_dtype),
            "attention": str(config.attention_config.backend),
            "eager": str(model.enforce_eager),
            "tensor_parallel": str(config.parallel_config.tensor_parallel_size),
        },
    }


def _identify_weights(model: ModelConfig) -> str:
    """Hashes the model's configuration, and samples of its weights, which are too large to read."""
    folder = Path(model.model)
    if not folder.is_absolute() and not folder.exists():
        cached = try_to_load_from_cache(model.model, "config.json", revision=model.revision)
        folder = Path(cached).parent if isinstance(cached, str) else folder
    if not folder.is_dir():
        return f"{model.model}@{model.revision}"
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        if path.name == "config.json":
            digest.update(path.read_bytes())
        elif path.suffix in WEIGHT_SUFFIXES:
            size = path.stat().st_size
            with path.open("rb") as file:
                for i in range(SAMPLES_PER_FILE):
                    digest.update(os.pread(file.fileno(), 4096, size * i // SAMPLES_PER_FILE))
    return digest.hexdigest()
