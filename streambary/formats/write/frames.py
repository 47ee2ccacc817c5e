"""A morph to a GIF, or to a folder with a picture and a table for each frame."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from streambary.errors import InputError
from streambary.formats.exports import FIGURE, MARK, mark_frames
from streambary.formats.paths import PathLike, as_path
from streambary.formats.write.atomic import check_target, replacing
from streambary.formats.write.barycenter import write_table
from streambary.problem.measure import Measure

# Milliseconds.
FRAME_TIME = 80
END_TIME = 600


def check_frames_output(path: PathLike) -> Path:
    target = as_path(path)
    if _is_gif(target):
        check_target(target)
    elif target.suffix and not target.is_dir() and not os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"A morph is saved as a .gif or a folder. End {target} with .gif, or with /.")
    elif target.resolve() == Path.cwd():
        raise InputError("The frames replace their folder, so it cannot be the current one. Name a new one.")
    else:
        check_target(target, folder_kind="frames")
    return target


def write_frames(frames: Sequence[Measure], path: PathLike) -> None:
    """Save what `interpolate` gave, atomically."""
    from PIL.PngImagePlugin import PngInfo

    from streambary.plot.morph import draw_frames

    target = check_frames_output(path)
    if len(frames) < 2:
        raise InputError(f"A morph has two or more frames, not {len(frames)}. Pass what interpolate gave.")
    pictures = draw_frames(frames)
    with replacing(target) as draft:
        if _is_gif(target):
            times = [END_TIME, *[FRAME_TIME] * (len(frames) - 2), END_TIME]
            next(pictures).save(draft, "GIF", save_all=True, append_images=pictures, duration=times, loop=0)
            return
        draft.mkdir()
        mark = PngInfo()
        mark.add_text(MARK, FIGURE[MARK])
        digits = max(3, len(str(len(frames) - 1)))
        for index, (frame, picture) in enumerate(zip(frames, pictures, strict=True)):
            picture.save(draft / f"frame_{index:0{digits}}.png", pnginfo=mark)
            write_table(frame.points, frame.masses, [frame], None, draft / f"frame_{index:0{digits}}.csv")
        mark_frames(draft)


def _is_gif(target: Path) -> bool:
    return target.suffix.lower() == ".gif"
