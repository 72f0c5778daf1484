"""The Hugging Face hub, without waiting on the network for what is already here."""

from pathlib import Path

from lightning_bandits.errors import InputError
from lightning_bandits.victims.base import brief

_TIMEOUT_SECONDS = 15
_FIX = (
    "Check --model.victim.name and the connection (a private model needs HF_TOKEN), or use weights "
    "on this machine."
)


def cached_folder(repository: str, *files: str) -> Path | None:
    """The cache's folder for `OWNER/NAME[@REVISION]`, if it holds all these files."""
    from huggingface_hub import try_to_load_from_cache

    name, _, revision = repository.partition("@")
    try:
        paths = [try_to_load_from_cache(name, file, revision=revision or None) for file in files]
    except ValueError:  # not a repository's name
        return None
    return Path(str(paths[0])).parent if all(isinstance(path, str) for path in paths) else None


def require_download(repository: str, file: str, fix: str = _FIX) -> None:
    """Fails at once where the libraries' own downloads would retry for minutes."""
    from huggingface_hub import get_hf_file_metadata, get_token, hf_hub_url

    if cached_folder(repository, file):
        return
    name, _, revision = repository.partition("@")
    try:
        url = hf_hub_url(name, file, revision=revision or None)
        get_hf_file_metadata(url, timeout=_TIMEOUT_SECONDS)
    except Exception as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the hub answered {status}" if status else brief(error, get_token())
        raise InputError(
            f"Can't download {repository}, and it isn't in the cache: {cause}.\n{fix}"
        ) from error
