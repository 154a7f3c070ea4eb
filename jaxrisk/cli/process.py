"""Settings for a process that runs one command: most of its time goes on tracing and compiling."""

import contextlib
import gc
import os
import re
import signal
import sys
import threading
from importlib.util import find_spec
from pathlib import Path

import jax
import jaxlib

# Flags that shorten compilation, for each jaxlib that they were tried on. XLA aborts on a flag that
# it does not know, and these come and go.
_QUICK_COMPILE = {
    "0.10": "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false",
    "0.12": "--xla_backend_optimization_level=1",
}
_CACHE_BYTES = 200 * 2**20


class CompilationCache:
    """JAX's persistent cache, in a folder that the command looks after, or else in the user's."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def absorbs(self, warning: str) -> bool:
        """Whether a warning is about the cache, which only ever costs time.

        JAX never overwrites an entry, so one that was cut short is removed here.
        """
        found = re.match(
            r"Error (reading|writing) persistent compilation cache .*?'(.*?)'", warning
        )
        if found and found[1] == "reading":
            for entry in self._entries():
                if entry.name.startswith(f"{found[2]}-"):
                    with contextlib.suppress(OSError):
                        entry.unlink()
        return bool(found)

    def trim(self, most_bytes: int = _CACHE_BYTES) -> None:
        """Remove the oldest entries beyond a total size."""
        with contextlib.suppress(OSError):
            entries = [(entry.stat(), entry) for entry in self._entries()]
            for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
                most_bytes -= facts.st_size
                if most_bytes < 0:
                    entry.unlink()

    def _entries(self) -> list[Path]:
        return [] if self.folder is None else list(self.folder.glob("*-cache"))


def prepare_process(*, use_cache: bool) -> CompilationCache:
    """Call it before JAX's back end starts."""
    set_compiler_flags()
    # Python's own handler would wait for the compiler to finish, and then print a traceback.
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Tracing makes millions of objects and little garbage.
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)
    return start_cache(use_cache)


def set_compiler_flags() -> None:
    """Ask for quick compilation where the flags are known, unless the user has set their own."""
    has_accelerator = any(find_spec(name) for name in ("jax_plugins", "libtpu"))
    on_cpu = os.environ.get("JAX_PLATFORMS") == "cpu" or not has_accelerator
    if on_cpu and (flags := _QUICK_COMPILE.get(".".join(jaxlib.__version__.split(".")[:2]))):
        os.environ.setdefault("XLA_FLAGS", flags)


def start_cache(wanted: bool) -> CompilationCache:
    """Keep compiled programs for the next run, if there is anywhere to keep them."""
    folder = None
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_enable_compilation_cache"]:
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _private_folder()):
            jax.config.update("jax_compilation_cache_dir", str(folder))
    cache = CompilationCache(folder)
    cache.trim()
    return cache


def _private_folder() -> Path | None:
    """The cache holds machine code, so a folder that others can write to will not do."""
    try:
        folder = _user_cache() / "jaxrisk"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):  # read-only, or no home folder
        return None
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        return None
    return folder


def _user_cache() -> Path:
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(name, "")):
            return Path(os.environ[name])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
