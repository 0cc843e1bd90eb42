"""Publishing on the Hub.

Files are always listed one by one, since a training folder holds much that is private.
"""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import HfHubHTTPError, HFValidationError
from huggingface_hub.utils import validate_repo_id
from safetensors import SafetensorError, safe_open

from melody_hf import __version__
from melody_hf.files import PathLike
from melody_hf.storage.card import (
    CARD,
    copied,
    has_body,
    is_authored,
    is_replaceable,
    lora_card,
    pipeline_card,
    read_card,
)
from melody_hf.storage.layout import (
    COUNTED,
    INDEX,
    SHIPPED,
    current,
    is_ours,
    pipeline_files,
    read_index,
)
from melody_hf.storage.lora import WEIGHT_NAME

PUSH_OPTIONS = ("private", "token", "commit_message", "create_pr")

Files = Mapping[str, Path | bytes]  # by their path in the repository


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def is_hub_id(name: str) -> bool:
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return "/" in name


def check_repo_id(repo_id: str) -> None:
    if not is_hub_id(repo_id if "/" in repo_id else f"user/{repo_id}"):
        raise ValueError(
            f'{repo_id!r} cannot name a Hub repository. Use "user/name", in letters, digits and '
            '"-_.".'
        )


def upload(
    files: Files,
    repo_id: str,
    card: Callable[[str], str],
    *,
    space: Mapping[str, Any] | None = None,
    private: bool | None = None,
    token: str | bool | None = None,
    commit_message: str | None = None,
    create_pr: bool = False,
) -> str:
    """Commit `files` and `card(the full id)` to a repository, and return its address.

    The repository is made if need be, and our older files in the folders of `files` are deleted.
    `space` holds `create_repo`'s arguments for a Space.
    """
    check_repo_id(repo_id)
    api, kind = HfApi(token=token), "space" if space else "model"
    try:
        repo = api.create_repo(
            repo_id, repo_type=kind, private=private, exist_ok=True, **space or {}
        )
        present = api.list_repo_files(repo.repo_id, repo_type=kind)
        text = card(repo.repo_id)
        # A Space's card is its configuration, so that one must always match the files.
        may_be_edited = not space and CARD in present and is_replaceable(text)
        if not (may_be_edited and _has_edited_card(api, repo.repo_id)):
            files = {**files, CARD: text.encode()}
        if INDEX in files and COUNTED not in present:
            files = {**files, COUNTED: b'{"library_name": "melody-hf"}\n'}
        operations: list[Any] = [CommitOperationAdd(path, files[path]) for path in files]
        operations += [CommitOperationDelete(path) for path in _outdated(present, files)]
        commit = api.create_commit(
            repo.repo_id,
            operations,
            commit_message=commit_message or f"Upload with melody_hf {__version__}",
            repo_type=kind,
            create_pr=create_pr,
        )
    except Exception as error:  # huggingface_hub passes on whatever its HTTP client raises
        raise OSError(
            f"Could not push to {repo_id} {_cause_and_fix(error, bool(space))}"
        ) from error
    return commit.pr_url or str(repo)


def _outdated(present: list[str], files: Files) -> list[str]:
    """Weights and configs that `files` replace, and in a Space the package's older source."""
    folders = tuple({f"{path.partition('/')[0]}/" for path in files if "/" in path})
    left = [path for path in present if path.startswith(folders) and path not in files]
    return [path for path in left if path.startswith("melody_hf/") or is_ours(Path(path).name)]


def _has_edited_card(api: HfApi, repo_id: str) -> bool:
    """The card that the website gives a new repository has only a licence, and does not count."""
    with tempfile.TemporaryDirectory() as folder:
        card = read_card(Path(api.hf_hub_download(repo_id, CARD, cache_dir=folder)).parent)
    return has_body(card) and not is_replaceable(card)


def _cause_and_fix(error: Exception, is_space: bool) -> str:
    if not isinstance(error, HfHubHTTPError):
        cause = " ".join(str(error).split()) or type(error).__name__
        return f"({cause}). Check that and the connection, and retry."
    cause = f"({error.server_message or first_line(error)})."
    if error.response.status_code == 402 and is_space:
        return (
            f"{cause} That hardware needs a paid plan. A free account can host the demo on "
            "ZeroGPU: add --hardware zero-a10g."
        )
    if error.response.status_code in (401, 403):
        return f"{cause} Run `hf auth login` with a token that may write there."
    return cause


def push_folder(folder: Path, repo_id: str, **options: Any) -> str:
    """Publish a saved pipeline as it is stored, with its own card if a person wrote that."""
    own, index = read_card(folder), read_index(folder)

    def card(name: str) -> str:
        if not is_authored(own):
            return pipeline_card(current(folder), index, name)
        # Marked as a copy, a shipped card gives way to that of a fine-tuned successor.
        return copied(own) if folder.parent == SHIPPED else own

    return upload(pipeline_files(folder), repo_id, card, **options)


def lora_file(source: PathLike) -> tuple[Path, str]:
    """The weights of a LoRA, given its folder or its file, and the name of its base model."""
    path = Path(source).expanduser()
    path = path if path.is_file() else path / WEIGHT_NAME
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no LoRA at {source}. Name the folder that holds its {WEIGHT_NAME}."
        )
    try:
        with safe_open(path, "pt") as file:
            return path, (file.metadata() or {})["base_model"] or "path/to/base"
    except (SafetensorError, KeyError) as error:
        raise OSError(
            f"{path} is damaged, or not a MeLoDy LoRA. Name the folder that its training wrote."
        ) from error


def push_lora(folder: PathLike, repo_id: str, **options: Any) -> str:
    """Publish a LoRA's weights and a card, and nothing else of its folder.

    `options` are `PUSH_OPTIONS`.
    """
    weights, base_model = lora_file(folder)
    own = read_card(Path(folder).expanduser())

    def card(name: str) -> str:
        return lora_card(weights, base_model, name) if is_replaceable(own) else own

    return upload({WEIGHT_NAME: weights}, repo_id, card, **options)
