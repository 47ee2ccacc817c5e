"""Reading NetCDF and zarr, whose axes may have names, coordinates and units."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streambary.errors import InputError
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
    import xarray

    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"CDF\x05":
        raise InputError(f"{path} is in NetCDF's CDF-5 form. Convert it with `nccopy -k nc4`.")
    engine = "scipy" if magic.startswith(b"CDF") else "h5netcdf"
    if engine == "h5netcdf":
        import h5py

        # If h5netcdf fails on this first look-up, its destructor prints a traceback.
        with h5py.File(path, "r") as file:
            file.attrs.get("_nc3_strict")
    with xarray.open_dataset(path, engine=engine, **_LAZILY) as dataset:
        yield _contents("NetCDF", dataset, path)


@contextmanager
def open_zarr(path: Path) -> Iterator[Contents]:
    import xarray
    import zarr

    refuse_pickles(path)
    if (path / "problem").is_dir() and (path / "blocks").is_dir():
        raise InputError(
            f"{path} is not an exported barycenter, but a run's store. Write one with "
            "`streambary export STORE OUT`."
        )
    if (path / ".zarray").exists() or _metadata(path / "zarr.json").get("node_type") == "array":
        arrays = {"": zarr.open_array(path, mode="r")}
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about files that are not zarr's own
            arrays = dict(sorted(zarr.open_group(path, mode="r", use_consolidated=False).arrays()))
        if arrays and all(_dims(array) or not array.shape for array in arrays.values()):
            with xarray.open_dataset(path, engine="zarr", consolidated=False, **_LAZILY) as dataset:
                yield _contents("zarr", dataset, path)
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

    for pattern in (".zarray", ".zmetadata", "zarr.json", "*/.zarray", "*/zarr.json"):
        if any(pickled(_metadata(file)) for file in path.glob(pattern)):
            raise InputError(f"{path} holds pickled Python objects, which are unsafe to load. Save numbers.")


def _metadata(file: Path) -> Any:
    return json.loads(file.read_bytes()) if file.is_file() else {}


def _dims(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if all(names) else ()


def _contents(kind: str, dataset: Any, path: Path) -> Contents:
    def variable(name: str) -> Stored:
        array = dataset[name]
        require_numbers(array.dtype, array.shape, f"{path}, array {name!r}")
        coords = {dim: dataset.variables[dim] for dim in array.dims if dim in dataset.variables}
        units = {dim: str(axis.attrs.get("units", "")) for dim, axis in coords.items()}
        chunks = array.encoding.get("chunksizes") or array.encoding.get("chunks")
        return Stored(array.variable, tuple(array.dims), coords, units, chunks)

    bounds = {str(array.attrs.get("bounds")) for array in dataset.variables.values()}
    minor = bounds | {name for name, array in dataset.data_vars.items() if array.ndim < 2}
    names = list(dataset.data_vars)
    if "points" in dataset.coords and "masses" in names:
        names.append("points")
    return Contents(kind, names, variable, frozenset(minor))
