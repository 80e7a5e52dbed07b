"""Loading a Hugging Face model and its tokenizer, and refusing one that is not whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torch_slba.text.errors import InputError, explained

# No token is this long on average. Cutting a text first spares tokenizing what is thrown away.
CHARACTERS_PER_TOKEN = 100


def import_transformers() -> Any:
    try:
        import transformers
    except ImportError as error:
        raise InputError(f"{error}. Install torch_slba with its `text` extra.") from None
    return transformers


def choose_device(name: str) -> torch.device:
    if name == "auto":
        found = torch.accelerator.is_available() and torch.accelerator.current_accelerator()
        return found or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used here: {error}") from None


def load_config(name: str) -> Any:
    transformers = import_transformers()
    with _loading(name):
        return transformers.AutoConfig.from_pretrained(name)


def is_causal(config: Any) -> bool:
    """Whether the model writes text. One that also sees images is "for conditional generation"."""
    endings = ("ForCausalLM", "LMHeadModel", "ForConditionalGeneration")
    names = config.architectures or []
    return not config.is_encoder_decoder and any(name.endswith(endings) for name in names)


def usual_loader(config: Any) -> Any:
    """The class that loads a model with its vocabulary's head, if it writes text."""
    transformers = import_transformers()
    if config.is_encoder_decoder:
        return transformers.AutoModelForSeq2SeqLM
    if not is_causal(config):
        return transformers.AutoModel
    if type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING:
        return transformers.AutoModelForCausalLM
    return transformers.AutoModelForImageTextToText


def whole_loader(config: Any) -> Any:
    """The class that the model was saved from. An automatic one may load only its text's part."""
    transformers = import_transformers()
    saved = getattr(transformers, next(iter(config.architectures or []), ""), None)
    is_fit = saved and isinstance(config, saved.config_class) and saved.can_generate()
    return saved if is_fit else usual_loader(config)


def load_tokenizer(name: str) -> Any:
    transformers = import_transformers()
    with _loading(name):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    # Without its files, transformers builds a tokenizer to which every word is unknown.
    words = tokenizer.get_vocab().keys() - tokenizer.get_added_vocab().keys()
    if len(words - set(tokenizer.all_special_tokens)) < 2:
        raise InputError(
            f"The model {name!r} has no tokenizer. Copy tokenizer.json and tokenizer_config.json "
            "into its folder."
        )
    return tokenizer


def load_model(
    loader: Any, name: str, config: Any, device: str, dtype: str, new_head: bool = False
) -> Any:
    """The model, frozen and in evaluation mode. Only a `new_head` may lack its weights."""
    place = choose_device(device)
    with _loading(name):
        model, report = loader.from_pretrained(
            name, config=config, dtype=dtype, output_loading_info=True, ignore_mismatched_sizes=True
        )
    if getattr(model, "_hf_peft_config_loaded", False):
        raise InputError(
            f"The model {name!r} has an adapter, and transformers would save nothing else. Merge "
            "it with PEFT's merge_and_unload, and name the folder of that model."
        )
    model.unused_keys = report["unexpected_keys"]
    absent = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    if new_head:
        absent = {key for key in absent if key.startswith(f"{model.base_model_prefix}.")}
    if new_head or model.base_model is model:
        # Masked language models are saved without a pooler, which only a native head reads.
        absent = {key for key in absent if "pooler" not in key.split(".")}
    if absent:
        raise InputError(
            f"The model {name!r} lacks {len(absent)} of the weights that its config.json calls "
            f"for, such as {min(absent)}. Copy or download it again."
        )
    return model.to(place).eval().requires_grad_(False)


def token_limit(model: Any, wanted: int) -> int:
    """As many of the wanted tokens as the model has positions for."""
    positions = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    # RoBERTa's positions start at 2. XLNet gives −1 for no limit.
    return min(wanted, positions - 2) if positions and positions > 0 else wanted


def require_known_tokens(model: Any, rows: list[list[int]]) -> None:
    size = getattr(model.get_input_embeddings(), "num_embeddings", None)
    if size and (highest := max(max(row, default=0) for row in rows)) >= size:
        raise InputError(
            f"The tokenizer gives token {highest:,}, but the model has only {size:,}. Put the "
            "model's own tokenizer in its folder."
        )


@contextmanager
def quietly() -> Iterator[None]:
    """Without transformers' reports, which warn of what is checked here or intended."""
    logging = import_transformers().utils.logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)


@contextmanager
def _loading(name: str) -> Iterator[None]:
    cure = "Check its name, or copy or download it again."
    with explained(f"Cannot load the model {name!r}", cure), quietly():
        yield
