"""A program written against a release keeps working: its names, parameters, flags and routes."""

import dataclasses
import inspect

import pytest
import released

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# The released edits and streams took these through `**options`.
OPTIONS = {
    "negative_prompt": "drums",
    "reference_audio": (8000, released.chords(1, 8000)),
    "num_inference_steps": 1,
    "guidance_scale": 2,
    "guided_share": 1,
    "lm_guidance_scale": 1,
    "temperature": 0.5,
    "top_k": 3,
    "top_p": 0.5,
    "bpm": None,
    "num_waveforms_per_prompt": 1,
    "generator": None,
    "output_type": "np",
    "return_dict": True,
    "callback_on_step_end": lambda pipe, step, angle, tensors: tensors,
}


def faults(old, new):
    """Why a call that fitted the parameters `old` might not mean the same to `new`."""
    now = {name: (kind, default) for name, kind, default in new}
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    if places[1][: len(places[0])] != places[0]:
        yield f"the positional parameters were {places[0]}"
    for name, kind, default in old:
        if kind in VARIADIC:
            continue
        if name not in now:
            yield f"{name} is gone"
        elif default is not None and now[name][1] not in (default, "None"):
            yield f"the default of {name} was {default}"
    for name in now.keys() - {name for name, *_ in old}:
        if now[name][0] not in VARIADIC and now[name][1] is None:
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("new", "count"),
    [
        (lambda a, b=None, c=3: 0, 0),
        (lambda a, b=2: 0, 1),
        (lambda a, c=3, b=1: 0, 1),
        (lambda a, *, b=1: 0, 1),
        (lambda a, b=1, *, c: 0, 1),
        (lambda a: 0, 2),
    ],
)
def test_the_comparison_notices_each_kind_of_break(new, count):
    old = released.describe_function(lambda a, b=1: 0)
    assert len(list(faults(old, released.describe_function(new)))) == count


def test_names_and_parameters(expected):
    broken = []
    for path, members in expected["names"].items():
        thing = released.resolve(path)
        is_record = dataclasses.is_dataclass(thing)
        fields = {field.name for field in dataclasses.fields(thing)} if is_record else set()
        for name, old in members.items():
            if name and not hasattr(thing, name):
                broken += [] if name in fields else [f"{path}.{name} is gone"]
            elif old is not None:
                member = getattr(thing, name) if name else thing
                assert inspect.isroutine(member)
                new = released.describe_function(member)
                broken += [f"{path}.{name}: {fault}" for fault in faults(old, new)]
    assert not broken


def test_edits_and_streams_take_their_options(tiny):
    clip = (8000, released.chords(1, 8000))
    assert tiny.extend(clip, "harp", 1, **OPTIONS).audios.shape == (1, 1, 16_000)
    assert tiny.inpaint(clip, [(0, 0.5)], "harp", **OPTIONS).audios.shape == (1, 1, 8000)
    assert tiny.vary(clip, "harp", 0.5, **OPTIONS).audios.shape == (1, 1, 8000)
    stream = tiny.stream("harp", 1, **OPTIONS)
    stream.steer(prompt="flute")
    assert (len(next(stream)), stream.sample_rate) == (1, 24_000)


def test_flags(expected):
    parsers = released.commands()
    for command, flags in expected["flags"].items():
        now = released.describe_flags(parsers[command])
        for flag, old in flags.items():
            new = now[flag]
            assert new["default"] in (old["default"], None), (command, flag)
            assert new["nargs"] == old["nargs"], (command, flag)
            assert new["required"] <= old["required"], (command, flag)
            assert set(new["choices"]) >= set(old["choices"]) or not new["choices"]
        assert not [flag for flag in now.keys() - flags.keys() if now[flag]["required"]]


def test_routes(expected, mini):
    now = released.routes(mini)
    for route, old in expected["routes"].items():
        count = len(old["parameters"])
        assert now[route]["returns"] == old["returns"], route
        for was, parameter in zip(old["parameters"], now[route]["parameters"][:count], strict=True):
            assert parameter in (was, [was[0], True, None]), route
        assert all(has_default for _, has_default, _ in now[route]["parameters"][count:]), route
