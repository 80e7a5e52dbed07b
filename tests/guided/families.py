"""Tiny random language models of many families, and a task that any of them can learn."""

import transformers as hf
from torch.nn import functional as F

_SIZE = {
    "vocab_size": 270, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2,
    "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 1,
}  # fmt: skip
_DENSE = _SIZE | {"intermediate_size": 32}
_GROUPED = _DENSE | {"num_key_value_heads": 2, "head_dim": 16}
_EXPERTS = _GROUPED | {"num_experts_per_tok": 2}
_SMALL_EXPERTS = _EXPERTS | {"num_experts": 4, "moe_intermediate_size": 16}

FAMILIES = {
    "llama": _GROUPED,
    "gpt2": _SIZE,
    "gpt_neox": _DENSE,
    "falcon": _SIZE,
    "bloom": _SIZE,
    "opt": _SIZE | {"ffn_dim": 32, "word_embed_proj_dim": 16},
    "phi": _GROUPED,
    "cohere": _GROUPED,
    "mamba": _SIZE | {"time_step_rank": 8, "state_size": 4},
    "bert": _DENSE | {"is_decoder": True},
    # A norm after each writer.
    "olmo2": _GROUPED,
    "gemma2": _GROUPED,
    "gemma3_text": _GROUPED,
    "glm4": _GROUPED,
    "bart": _SIZE | {"decoder_layers": 2, "decoder_attention_heads": 2, "decoder_ffn_dim": 32},
    "gemma3n_text": _GROUPED | {
        "vocab_size_per_layer_input": 270, "hidden_size_per_layer_input": 8, "laurel_rank": 4,
        "num_kv_shared_layers": 0, "activation_sparsity_pattern": [0.0, 0.0],
        "layer_types": ["sliding_attention", "full_attention"],
    },
    # Mixtures of experts.
    "mixtral": _EXPERTS | {"num_local_experts": 4},
    "qwen2_moe": _SMALL_EXPERTS | {"shared_expert_intermediate_size": 32},
    "qwen3_moe": _SMALL_EXPERTS,
    "gpt_oss": _EXPERTS | {"num_local_experts": 4},
}  # fmt: skip


def build(family, **changes):
    config = hf.AutoConfig.for_model(family, **FAMILIES[family] | changes)
    return hf.AutoModelForCausalLM.from_config(config).eval()


def successor_losses(logits, tokens):
    losses = F.cross_entropy(logits.flatten(0, 1), tokens.flatten() + 1, reduction="none")
    return losses.view_as(tokens)
