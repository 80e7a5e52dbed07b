"""Tiny models of many families, saved as a user's pretrained ones would be."""

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

VOCABULARY = 270
_SIZE = {
    "vocab_size": VOCABULARY, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2,
    "initializer_range": 0.2, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None,
}  # fmt: skip
_ENCODER = _SIZE | {"intermediate_size": 48}
_DECODER = _ENCODER | {"num_key_value_heads": 2, "head_dim": 16}
_VISION = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
_HYBRID = {
    "layer_types": ["linear_attention", "full_attention"], "linear_key_head_dim": 8,
    "linear_value_head_dim": 8, "linear_num_key_heads": 2, "linear_num_value_heads": 2,
}  # fmt: skip
_BART = {"decoder_layers": 2, "decoder_attention_heads": 2, "decoder_ffn_dim": 32}

#: For each, its class and its settings.
WRITING = {
    "llama": ("LlamaForCausalLM", _DECODER),
    "gpt2": ("GPT2LMHeadModel", _SIZE),
    "falcon": ("FalconForCausalLM", _SIZE),
    "bloom": ("BloomForCausalLM", _SIZE),
    "gpt_neox": ("GPTNeoXForCausalLM", _ENCODER),
    "gemma2": ("Gemma2ForCausalLM", _DECODER),
    "mixtral": ("MixtralForCausalLM", _DECODER | {"num_local_experts": 2}),
    "mamba": ("MambaForCausalLM", _SIZE | {"time_step_rank": 8, "state_size": 4}),
    "t5": (
        "T5ForConditionalGeneration",
        _SIZE | {"d_ff": 32, "d_kv": 16, "num_decoder_layers": 2, "decoder_start_token_id": 0},
    ),
    "bart": (
        "BartForConditionalGeneration",
        _SIZE | _BART | {"encoder_ffn_dim": 32, "init_std": 0.2, "forced_eos_token_id": None},
    ),
    "gemma3": (
        "Gemma3ForConditionalGeneration",
        {
            "text_config": _DECODER,
            "vision_config": _VISION
            | {
                "num_attention_heads": 2,
                "image_size": 16,
                "patch_size": 8,
                "vision_use_head": False,
            },
            "mm_tokens_per_image": 4,
        },
    ),
    "qwen3_5": (
        "Qwen3_5ForConditionalGeneration",
        {
            "text_config": _DECODER | _HYBRID,
            "vision_config": {
                "depth": 1,
                "hidden_size": 16,
                "intermediate_size": 16,
                "num_heads": 2,
                "out_hidden_size": 32,
                "num_position_embeddings": 16,
                "patch_size": 2,
            },
        },
    ),
}
#: Masked language models, so that a classifier's head and pooler are newly drawn.
READING = {
    "bert": ("BertForMaskedLM", _ENCODER),
    "roberta": ("RobertaForMaskedLM", _ENCODER),
    "distilbert": ("DistilBertForMaskedLM", _SIZE | {"hidden_dim": 48}),
    "electra": ("ElectraForMaskedLM", _ENCODER | {"embedding_size": 16}),
    "deberta": ("DebertaV2ForMaskedLM", _ENCODER | {"pooler_hidden_size": 32}),
    "mpnet": ("MPNetForMaskedLM", _ENCODER),
    "albert": ("AlbertForMaskedLM", _ENCODER | {"embedding_size": 16}),
    "modernbert": ("ModernBertForMaskedLM", _ENCODER | {"cls_token_id": 1, "sep_token_id": 1}),
}


def byte_tokenizer(template=None, special=(), opens_texts=False):
    words = ["<pad>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    core = Tokenizer(models.BPE({word: index for index, word in enumerate(words)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(False), decoders.ByteLevel()
    if opens_texts:
        core.post_processor = processors.TemplateProcessing("</s> $A", None, [("</s>", 1)])
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token="<pad>", eos_token="</s>", chat_template=template
    )
    tokenizer.add_tokens(list(special), special_tokens=True)
    return tokenizer


def save_base(family, folder, **changes):
    """Returns the model's class."""
    name, settings = (WRITING | READING)[family]
    model_class = getattr(transformers, name)
    torch.manual_seed(0)
    model_class(model_class.config_class(**settings | changes)).save_pretrained(folder)
    byte_tokenizer(opens_texts=family in READING).save_pretrained(folder)
    return model_class


@torch.no_grad()
def logits_of(model):
    tokens = torch.randint(2, 250, (3, 7), generator=torch.Generator().manual_seed(0))
    more = {"decoder_input_ids": tokens} if model.config.is_encoder_decoder else {}
    return model.eval()(input_ids=tokens, **more).logits.float()


def assert_same_outputs(model, wanted, tolerance=1e-4):
    assert (logits_of(model) - wanted).abs().max() <= tolerance * wanted.abs().max()
