"""The names and flags that the releases' docs show their users are still there."""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import released

ROOT = Path(__file__).parents[2]
# What each module or class offers. The reference of 2da2b77 has all that 9a03dde's docs showed.
MEMBERS = {
    "melody_hf": "AngleScheduler AudioAutoencoderKL Codec Conditions DualPathDiffusionModel "
    "MeLoDyPipeline MeLoDyPipelineOutput MuLanModel Plan Planner Section SemanticLM "
    "SemanticTokenizer Timeline Widener",
    "melody_hf:MeLoDyPipelineOutput": "audios sample_rate prompts seeds bpms plans loop_starts "
    "recipes model inputs save",
    "melody_hf:Plan": "bpm key time_signature sections ending first_beat beats_per_bar duration "
    "save load",
    "melody_hf:Section": "name bars chords melody parts start end kind",
    "melody_hf.cli": "main",
    "melody_hf.corpus": "write_pieces write_corpus gather_sources load_styles select_styles "
    "SYNTHESIZED",
    "melody_hf.data": "prepare Report open_dataset PreparedDataset",
    "melody_hf.evaluation.architectures.run": "main",
    "melody_hf.models.lm": "SemanticLMConfig",
    "melody_hf.models.mulan": "MuLanConfig",
    "melody_hf.models.planner": "PlannerConfig",
    "melody_hf.models.semantic": "SemanticTokenizerConfig",
    "melody_hf.training.run": "main train",
    "melody_hf.training.stages.vae": "AutoencoderStage",
    "melody_hf.training.stages.semantic": "SemanticStage",
    "melody_hf.training.stages.mulan": "MuLanStage",
    "melody_hf.training.stages.lm": "LanguageModelStage",
    "melody_hf.training.stages.dpd": "DiffusionStage",
    "melody_hf.training.stages.distill": "DistillationStage",
    "melody_hf.training.stages.polish": "PolishingStage",
    "melody_hf.training.stages.planner": "PlannerStage",
    "melody_hf.training.stages.widener": "WidenerStage",
    "melody_hf.training.stages.lora": "LoraStage",
}
PIPELINE = (
    "from_pretrained from_preset plan layers analyze extend inpaint vary stream encode_prompt "
    "save_pretrained push_to_hub download load_lora_weights save_lora_weights fuse_lora "
    "unfuse_lora set_adapters unload_lora_weights components register_modules check_components "
    "precision sample_rate name folder model_cpu_offload_seq enable_model_cpu_offload"
)
OPTIONS = (
    "negative_prompt reference_audio prompt_embeds negative_prompt_embeds bpm key time_signature "
    "chords melody form ending parts hits plan plan_guidance_scale sample_rate channels loudness "
    "num_inference_steps guidance_scale lm_guidance_scale guided_share temperature top_k top_p "
    "num_waveforms_per_prompt generator output_type return_dict callback_on_step_end "
    "callback_on_step_end_tensor_inputs"
)
# Those that may be given by position, in their order; then those that are given by name.
PARAMETERS = {
    "MeLoDyPipeline.__call__": (
        "prompt audio_duration",
        f"loop latents callback_on_audio {OPTIONS}",
    ),
    "MeLoDyPipeline.plan": ("prompt audio_duration", "loop"),
    "MeLoDyPipeline.layers": ("prompt audio_duration", "loop"),
    "MeLoDyPipeline.extend": ("audio prompt seconds", "side"),
    "MeLoDyPipeline.inpaint": ("audio regions prompt", ""),
    "MeLoDyPipeline.vary": ("audio prompt strength", ""),
    "MeLoDyPipeline.stream": ("prompt", "chunk_seconds"),
    "MeLoDyPipeline.encode_prompt": ("prompt negative_prompt", ""),
    "MeLoDyPipelineOutput.save": ("path", "overwrite_input bits"),
}
DELETED_FLAGS = {"train_mulan.py": {"--lexicon", "--no-lexicon"}}


@pytest.mark.parametrize("home", MEMBERS)
def test_a_module_or_class_has_its_members(home):
    thing = pkgutil.resolve_name(home)
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    wanted = set(MEMBERS[home].split()) - {field.name for field in fields}
    assert not [name for name in wanted if not hasattr(thing, name)]


def test_a_pipeline_has_its_members(planned):
    assert not [name for name in PIPELINE.split() if not hasattr(planned, name)]


@pytest.mark.parametrize("method", PARAMETERS)
def test_a_method_takes_its_parameters(method):
    in_order, named = map(str.split, PARAMETERS[method])
    signature = inspect.signature(pkgutil.resolve_name(f"melody_hf:{method}"))
    assert signature.bind_partial(None, *in_order).arguments == {"self": None} | {
        name: name for name in in_order
    }
    assert set(named) <= set(signature.parameters)


def test_the_commands_and_the_training_scripts_take_their_flags():
    """Or else the changelog says what to do without them."""
    today = released.flags(ROOT)
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    for record in Path(__file__).parent.glob("releases/*/expected.json"):
        for command, flags in json.loads(record.read_text()).get("flags", {}).items():
            gone = set(flags.split()) - set(today[command].split())
            assert gone <= DELETED_FLAGS.get(command, set()), command
            assert all(flag in changelog for flag in gone)
