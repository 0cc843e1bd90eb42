"""How the pipeline's verbs take their options, which `melody_hf.options` defines."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast, get_args

import torch

from melody_hf.kernels.placement import threads_for
from melody_hf.options import OPTIONS, Options
from melody_hf.storage.pipeline import StoredPipeline

Verb = TypeVar("Verb", bound=Callable[..., Any])
DEFAULTS: dict[str, Any] = dict.fromkeys(OPTIONS) | {
    "num_waveforms_per_prompt": 1,
    "output_type": "np",
    "return_dict": True,
}


def with_defaults(options: Options) -> dict[str, Any]:
    if unknown := options.keys() - DEFAULTS.keys():
        raise TypeError(
            f"Unknown argument {min(unknown)!r}. See help(MeLoDyPipeline.__call__) for the names."
        )
    return DEFAULTS | dict(options)


def refuse(options: Options, names: Sequence[str], reason: str) -> None:
    """Those that make no sense for a verb."""
    for name in names:
        if options.get(name) is not None:
            raise ValueError(f"{reason}, so it takes no {name}. Leave that out.")


def shows_options(verb: Verb) -> Verb:
    """List `**options` one by one for `help()`. Editors get them from `Unpack[Options]`."""
    signature = inspect.signature(verb)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [_parameter(*each) for each in Options.__annotations__.items()]
    verb.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    listing = "".join(f"\n    {name}: {option.help}" for name, option in OPTIONS.items())
    verb.__doc__ = f"{inspect.getdoc(verb)}\n\n{inspect.getdoc(Options)}{listing}"
    return verb


def _parameter(name: str, annotated: Any) -> inspect.Parameter:
    kind = get_args(annotated)[0]
    shown, keyword = getattr(kind, "__forward_arg__", kind), inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=DEFAULTS[name], annotation=shown)


def runs_models(verb: Verb) -> Verb:
    """With no gradients, and on as many threads as suit the pipeline's size."""

    @functools.wraps(verb)
    def running(pipe: StoredPipeline, *arguments: Any, **options: Any) -> Any:
        with torch.no_grad(), threads_for(pipe.dpd, pipe._execution_device):
            return verb(pipe, *arguments, **options)

    return cast(Verb, running)
