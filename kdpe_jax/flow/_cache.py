"""Compiled programs, kept on disk from one process to the next."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    Call it before the first fit of each process. It sets JAX's own cache, so your other JAX
    programs are kept too. The folder holds no data, and is safe to delete. Whoever can write to
    it can run code as you, so do not share it.

    Args:
        folder: Default: `JAX_COMPILATION_CACHE_DIR` if it names one, or else `kdpe_jax` in
            `XDG_CACHE_HOME`, which is usually `~/.cache`.

    Returns:
        The folder.

    Examples:
        >>> kdpe.enable_cache("programs").name
        'programs'
    """
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(home) / "kdpe_jax"
    if not isinstance(folder, str | os.PathLike) or folder == "" or "://" in os.fspath(folder):
        raise ValueError(f"folder must be the path of a local folder, or left out; got {folder!r}.")
    path = Path(folder).expanduser().absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise OSError(
            f"Cannot keep programs in {path}: {error.strerror}. Give another folder."
        ) from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default JAX keeps only programs that took a second or more, which few of ours do.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # It reads its settings once.
    return path
