"""Colour channels under a model that keeps masses as they are given."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import streambary as sb

TV = {"channels": "split", "unbalanced": sb.TV(1), "support": "input"}


def outliers():
    stack = np.zeros((3, 9, 9, 3))
    stack[0, 0, 0] = stack[1, 0, 8] = stack[2, 8, 0] = 1
    return stack


def test_mass_that_is_left_out_stays_out():
    stack = outliers()
    stack[:, 4, 4] = 1
    result = sb.barycenter(stack, **TV)
    np.testing.assert_allclose(result.to_grid(), stack.min(axis=0), atol=1e-6)
    assert result.density().sum() == pytest.approx(3) and result.masses.sum() == pytest.approx(3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["out.png", "out.npy", "out.nc", "out.csv"])
def test_nothing_at_all_is_zeros(tmp_path, name):
    result = sb.barycenter(outliers(), **TV)
    assert not (result.masses.any() or result.to_grid().any() or result.density().any())
    result.save(tmp_path / name, plain=name == "out.png")
    assert name != "out.png" or not np.asarray(Image.open(tmp_path / name)).any()


def test_a_colour_that_only_one_image_has_is_an_outlier_too(tmp_path):
    stack = np.zeros((3, 9, 9, 3))
    stack[:, 4, 4, 0] = stack[0, 2, 2, 1] = stack[:2, 6, 6, 2] = 1
    result = sb.barycenter(stack, store=tmp_path / "run", **TV)
    for each in (result, sb.open_run(tmp_path / "run")):
        np.testing.assert_allclose(each.to_grid(), np.median(stack, axis=0), atol=1e-6)
    assert result.objective == pytest.approx(2 / 3, rel=1e-4)


def test_kl_keeps_each_channels_own_mass():
    stack, options = np.random.default_rng(0).random((3, 6, 6, 3)), {"unbalanced": sb.KL(2), "method": "ibp"}
    result = sb.barycenter(stack, **TV | options)
    alone = sb.barycenter(stack[..., 1], support="input", **options)
    np.testing.assert_allclose(result.to_grid()[..., 1], alone.to_grid(), rtol=1e-9)


def test_bit_depths_are_put_on_one_scale_before_mass_is_left_out(tmp_path):
    picture = np.zeros((9, 9, 3), np.uint8)
    picture[4, 4] = 200, 100, 50
    for k, scale in enumerate([np.uint8(1), np.uint16(257), np.uint16(257)]):
        tifffile.imwrite(tmp_path / f"{k}.tif", picture * scale, photometric="rgb")
    result = sb.barycenter(sb.read_measures(tmp_path, channels="split"), **TV)
    np.testing.assert_allclose(result.to_grid(), picture, atol=1e-6)
