"""Points and meshes in PLY and OBJ files."""

import io
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from streambary.errors import InputError
from streambary.formats.read.limits import require_memory
from streambary.formats.read.reader import Reader
from streambary.formats.read.tables.text import find_encoding
from streambary.problem.measure import Measure

MESH_SUFFIXES = (".ply", ".obj")
_MASSES = ("mass", "weight", "value")
_GEOMETRY = {"x", "y", "z", "nx", "ny", "nz", "red", "green", "blue", "alpha"}
_TEXTURES = ({"s", "t"}, {"u", "v"}, {"texture_u", "texture_v"})


def mesh_measure(path: Path, reader: Reader, mass_column: str | None) -> Measure:
    """Every vertex is an atom, in the file's order. Without values, it has a third of its triangles' area."""
    require_memory(30 * path.stat().st_size, path, "Simplify the mesh.")
    points, faces, values = _ply(path) if path.suffix.lower() == ".ply" else _obj(path)
    if faces is not None and not 0 <= faces.min() <= faces.max() < len(points):
        raise ValueError("a face names a vertex that is not there")
    name = _chosen(path, values, mass_column or reader.variable, faces is not None)
    reader.used |= {"mass_column", "variable", "points"}
    masses, how = None, "equal masses"
    if name:
        masses, how = reader.values(values[name], str(path)), f"mass from {name!r}"
    elif faces is not None and (mass_column or reader.variable) != "none":
        a, b, c = points[faces.T]
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
        masses, how = np.bincount(faces.ravel(), np.repeat(areas / 3, 3), len(points)), "mass by area"
    reader.note(f"{path.suffix[1:].upper()} {'points' if faces is None else 'mesh'}, {how}")
    measure = Measure(points, masses, name=str(path), axes=tuple("xyz"))
    measure.header = reader.mesh_header(faces)
    return measure


def _chosen(path: Path, values: dict[str, Any], wanted: str | None, surface: bool) -> str | None:
    listed = ", ".join(values) or "none"
    if wanted is not None:
        if wanted not in values and wanted != "none":
            raise InputError(
                f"{path} has no values {wanted!r}. Its vertices have {listed}. Give one, or none."
            )
        return wanted if wanted in values else None
    shape = _GEOMETRY.union(*(pair for pair in _TEXTURES if pair <= values.keys()))
    extra = [name for name in values if name not in shape]
    known = [name for word in _MASSES for name in extra if name.lower() == word]
    if known or (surface and len(extra) == 1):
        return (known or extra)[0]
    if extra:
        warnings.warn(
            f"The values {', '.join(extra)} of {path} are left out. Give --mass-column one of them, or none.",
            stacklevel=2,
        )
    return None


def _ply(path: Path) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any]]:
    from trimesh.exchange.ply import load_ply

    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    found = load_ply(io.BytesIO(content), fix_texture=False, skip_materials=True)
    raw = found["metadata"]["_ply_raw"]
    data, points = raw["vertex"]["data"], np.asarray(found["vertices"], float)
    listed = raw.get("face", {}).get("length", 0)
    if len(points) != raw["vertex"]["length"] or len(found.get("faces", ()) if listed else ()) < listed:
        raise ValueError("it is cut short")
    names = data if isinstance(data, dict) else data.dtype.names
    values = {name: np.ravel(data[name]) for name in names if np.size(data[name]) == len(points)}
    return points, _triangles(found["faces"]) if listed else None, values


def _obj(path: Path) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any]]:
    from trimesh.exchange.obj import load_obj

    # With materials, textures or normals, trimesh would split the mesh and repeat its vertices.
    lines = [
        line.split()
        for line in path.read_text(find_encoding(path)).lstrip("\ufeff").replace("\\\n", " ").splitlines()
    ]
    kept, count = [], 0
    for kind, *words in filter(None, lines):
        if kind == "v":
            kept.append(" ".join(["v", *(repr(float(word)) for word in words[:3])]))
            count += 1
        elif kind == "f":
            corners = [
                int(word.partition("/")[0]) for word in itertools.takewhile(lambda w: w[0] != "#", words)
            ]
            kept.append(" ".join(["f", *(str(k if k > 0 else count + 1 + k) for k in corners)]))
    if not count:
        raise ValueError("it has no vertices")
    found = load_obj(io.StringIO("\n".join(kept)), skip_materials=True, maintain_order=True)
    (mesh,) = found["geometry"].values() if "geometry" in found else [found]
    faces = mesh.get("faces")
    return np.asarray(mesh["vertices"], float), None if faces is None else _triangles(faces), {}


def _triangles(faces: Any) -> np.ndarray:
    from trimesh.geometry import triangulate_quads

    return np.asarray(triangulate_quads(faces), np.int64)
