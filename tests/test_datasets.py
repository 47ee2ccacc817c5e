import numpy as np
import pytest
from scipy import ndimage

from streambary.datasets import blobs, nested_ellipses, point_clouds
from streambary.errors import InputError


@pytest.mark.parametrize(("generate", "size"), [(nested_ellipses, 60), (blobs, 28)])
def test_images_are_seeded_and_have_mass_1(generate, size):
    images = generate()
    assert images.shape == (10, size, size)
    assert images.min() == 0
    np.testing.assert_allclose(images.sum(axis=(1, 2)), 1)
    np.testing.assert_array_equal(images, generate())
    assert not np.array_equal(images, generate(seed=1))


def test_ellipses_are_two_thin_closed_rings():
    images = nested_ellipses(count=50) > 0
    assert 145 < images.sum() / 50 < 175
    for image in images:
        assert ndimage.label(image, np.ones((3, 3)))[1] == 2
        assert ndimage.label(~image)[1] == 3


def test_point_clouds():
    clouds = point_clouds(count=3, atoms=5, dimension=4)
    assert [cloud.points.shape for cloud in clouds] == [(5, 4)] * 3
    assert clouds[0].masses.sum() == pytest.approx(1)
    np.testing.assert_array_equal(clouds[2].points, point_clouds(count=3, atoms=5, dimension=4)[2].points)


def test_an_image_too_small_for_rings_is_refused():
    with pytest.raises(InputError, match="size"):
        nested_ellipses(size=3)
