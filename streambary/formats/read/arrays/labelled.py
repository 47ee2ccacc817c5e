"""Reading NetCDF and zarr, whose axes may have names, coordinates and units."""

import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from streambary.errors import InputError
from streambary.formats.read.arrays.conventions import contents
from streambary.formats.read.arrays.stored import Contents, Stored, require_numbers

# No coordinate is read on opening, because its size has not been judged yet.
_LAZILY: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "create_default_indexes": False,
    "cache": False,
}


@contextmanager
def open_netcdf(path: Path) -> Iterator[Contents]:

    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise InputError(f"{path} is in NetCDF's CDF-5 form. Convert it with `nccopy -k nc4`.")
    engine = "scipy" if magic.startswith(b"CDF") else "h5netcdf"
    groups = [""]
    if engine == "h5netcdf":
        import h5py

        # If h5netcdf fails on this first look-up, its destructor prints a traceback.
        with h5py.File(path, "r") as file:
            file.attrs.get("_nc3_strict")
            file.visititems(lambda name, node: groups.append(name) if isinstance(node, h5py.Group) else None)
    with _opened("NetCDF", path, groups, engine=engine) as found:
        yield found


@contextmanager
def open_zarr(path: Path) -> Iterator[Contents]:
    import zarr

    refuse_pickles(path)
    if (path / "problem").is_dir() and (path / "blocks").is_dir():
        raise InputError(
            f"{path} is not an exported barycenter, but a run's store. Write one with "
            "`streambary export STORE OUT`."
        )
    if _is_array(path):
        arrays = {"": zarr.open_array(path, mode="r")}
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about files that are not zarr's own
            groups = dict(_zarr_groups(zarr.open_group(path, mode="r", use_consolidated=False)))
        arrays = groups[""] or {f"{name}/{key}": own[key] for name, own in groups.items() for key in own}
        labelled = [
            name for name, own in groups.items() if all(_dims(a) or not a.shape for a in own.values())
        ]
        if "" in labelled and any(groups[name] for name in labelled):
            with _opened("zarr", path, labelled, engine="zarr", consolidated=False) as found:
                yield found
            return

    def plain(name: str) -> Stored:
        array = arrays[name]
        require_numbers(array.dtype, array.shape, path)
        return Stored(array, _dims(array), chunks=array.chunks)

    yield Contents("zarr", list(arrays), plain)


def refuse_pickles(path: Path) -> None:
    """A zarr array may name pickle as its codec, and reading it would then run the file's code."""

    def pickled(node: Any) -> bool:
        if isinstance(node, dict):
            named = any("pickle" in str(node.get(key)).lower() for key in ("id", "name"))
            return named or any(pickled(v) for key, v in node.items() if key != "attributes")
        return isinstance(node, list) and any(map(pickled, node))

    if any(pickled(_metadata(path / name)) for name in (".zarray", ".zmetadata", "zarr.json")):
        raise InputError(f"{path} holds pickled Python objects, which are unsafe to load. Save numbers.")
    if (path / ".zgroup").exists() or not _is_array(path):
        for child in path.iterdir() if path.is_dir() else ():
            if child.is_dir():
                refuse_pickles(child)


def _is_array(path: Path) -> bool:
    return (path / ".zarray").exists() or _metadata(path / "zarr.json").get("node_type") == "array"


def _metadata(file: Path) -> Any:
    return json.loads(file.read_bytes()) if file.is_file() else {}


def _dims(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def _zarr_groups(group: Any, path: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    yield path, dict(sorted(group.arrays()))
    for name, child in sorted(group.groups()):
        yield from _zarr_groups(child, f"{path}/{name}".lstrip("/"))


@contextmanager
def _opened(kind: str, path: Path, groups: list[str], **options: Any) -> Iterator[Contents]:
    import xarray

    with ExitStack() as stack:
        datasets = {
            name: stack.enter_context(xarray.open_dataset(path, group=name or None, **options, **_LAZILY))
            for name in groups
        }
        yield contents(kind, datasets, path)
