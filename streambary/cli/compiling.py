"""The command that compiles the kernels ahead of any run."""

import time

from streambary.cli import options
from streambary.cli.printing import print_json
from streambary.terminal import note
from streambary.units import format_seconds


def compile(as_json: options.Json = False, progress: options.Progress = True) -> None:
    """Compile every kernel into the cache, so that no run has to wait for one.

    Run it once after installing: in an image's build, or for a cluster's shared install. The cache is in the
    package's folder, or in NUMBA_CACHE_DIR, and serves machines with this model of processor.

    \b
    Example:
      streambary compile
    """
    from streambary.compilation import cache_folder, compile_kernels

    began = time.monotonic()
    compile_kernels(lambda kind: note(f"Compiling for {kind}") if progress else None)
    seconds = time.monotonic() - began
    if as_json:
        print_json({"cache": cache_folder(), "seconds": seconds})
    else:
        print(f"The kernels are cached in {cache_folder()}, after {format_seconds(seconds)}.")
