import numpy as np
import ot
import pytest

import streambary as sb
from streambary.plot.morph import draw_frames


def distance(a, b):
    return ot.emd2(a.masses / a.masses.sum(), b.masses / b.masses.sum(), ot.dist(a.points, b.points)) ** 0.5


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_frames_lie_evenly_on_the_geodesics_and_share_a_view(dimension):
    rng = np.random.default_rng(dimension)
    inputs = [sb.Measure(rng.normal(size=(n, dimension)), rng.random(n)) for n in (4, 7, 5)]
    frames = sb.interpolate(inputs, 7)
    assert len(frames) == 7
    for k, (first, last) in enumerate([inputs[:2], inputs[1:]]):
        for step, frame in enumerate(frames[3 * k : 3 * k + 4]):
            found = [distance(first, frame), distance(frame, last)]
            np.testing.assert_allclose(
                found, np.array([step, 3 - step]) / 3 * distance(first, last), atol=1e-6
            )
    there, moved, back = map(np.array, draw_frames([frames[0], frames[3], frames[0]]))
    assert (there == back).all()
    assert (there != moved).any()


def test_on_the_input_grid_a_spike_walks_from_cell_to_cell():
    frames = sb.interpolate(np.eye(5)[[0, 4]], 5, support="input")
    np.testing.assert_allclose([frame.masses @ frame.points[:, 0] for frame in frames], range(5), atol=1e-3)


@pytest.mark.parametrize(
    ("count", "frames", "cause"), [(1, 5, "two or more"), (3, 2, "too few"), (2, 2.5, "frames")]
)
def test_an_impossible_morph_is_refused(count, frames, cause):
    with pytest.raises(sb.InputError, match=cause):
        sb.interpolate(np.ones((count, 4)), frames)
