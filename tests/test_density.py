"""`density()` against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal, norm

import streambary as sb

SUPPORTS = pytest.mark.parametrize("support", ["free", "input"])


def distance(found, expected):
    return np.abs(found - expected / expected.sum()).sum()


@SUPPORTS
@given(st.floats(2.5, 7), st.floats(2.5, 7), st.floats(0.1, 0.9))
def test_bumps_on_a_line_give_a_bump(support, first, second, weight):
    def bump(mean, width):
        return np.diff(norm.cdf(np.arange(101) - 0.5, mean, width))

    result = sb.barycenter(
        np.array([bump(30, first), bump(69, second)]), weights=[1 - weight, weight], support=support
    )
    expected = bump(30 + 39 * weight, first + (second - first) * weight)
    assert distance(result.density(), expected) < 0.02 and result.density().sum() == pytest.approx(1)


@SUPPORTS
@pytest.mark.parametrize("seed", range(4))
def test_gaussians_give_their_gaussian(support, seed):
    random, cells = np.random.default_rng(seed), np.moveaxis(np.indices((48, 56)), 0, -1)
    count = 2 + seed % 2
    means, weights = random.uniform(20, 30, (count, 2)), random.dirichlet(np.full(count, 5))
    turns = [np.linalg.qr(random.normal(size=(2, 2)))[0] for _ in means]
    spreads = [turn * random.uniform(2.5, 5.5, 2) ** 2 @ turn.T for turn in turns]
    spread = spreads[0]
    for _ in range(100):
        spread = sum(
            w * sqrtm(sqrtm(spread) @ s @ sqrtm(spread)) for w, s in zip(weights, spreads, strict=True)
        )
    images = np.array([multivariate_normal(*own).pdf(cells) for own in zip(means, spreads, strict=True)])
    result = sb.barycenter(images, weights=weights, support=support)
    assert distance(result.density(), multivariate_normal(weights @ means, spread).pdf(cells)) < 0.03
    assert result.density().sum() == pytest.approx(result.to_grid().sum())


@SUPPORTS
def test_discs_give_an_even_disc_with_a_sharp_edge(support):
    def away(centre):
        return np.hypot(*(np.indices((64, 64)) - np.reshape(centre, (2, 1, 1))))

    images = np.array([away((20, 22)) <= 11, away((39, 37)) <= 20])
    found, radius = sb.barycenter(images, support=support).density() * np.pi * 15.5**2, away((29.5, 29.5))
    assert np.abs(found[radius < 13.5] - 1).max() < 0.06 and found[radius > 17.5].max() < 0.01


@SUPPORTS
@pytest.mark.parametrize("options", [{}, {"unbalanced": sb.TV(30.0)}], ids=["balanced", "tv"])
def test_windows_give_the_density_of_the_whole(monkeypatch, support, options):
    stack = sb.datasets.textures(3, 130)[:, :70] * (np.arange(130) % 50 > 2)
    result = sb.barycenter(stack, support=support, block_size=4000, max_iter=0, **options)
    whole = result.density()
    monkeypatch.setattr("streambary.methods.picture.WINDOW_CELLS", 1)
    monkeypatch.setattr("streambary.problem.density.from_plans", None)
    np.testing.assert_allclose(result.density(), whole, atol=1e-5 * whole.max())


def test_a_morph_is_drawn_from_densities():
    x = np.arange(60.0)
    frames = sb.interpolate(np.array([norm.pdf(x, 15, 3), norm.pdf(x, 40, 5)]), 3, support="input")
    assert distance(frames[1].patches(frames[0].grid), norm.pdf(x, 27.5, 4)) < 0.02
    images = norm.pdf(x, 25, [[[4]], [[6]]]) * norm.pdf(x, [[20], [35]], 4)[:, :, None]
    frames = sb.interpolate(images, 3)
    assert (
        distance(frames[1].patches(frames[0].grid), np.outer(norm.pdf(x, 27.5, 4), norm.pdf(x, 25, 5))) < 0.03
    )


def test_a_constraint_is_not_blurred_away():
    result = sb.barycenter(sb.datasets.blobs(3, 8), support="input", constraint=sb.Bounds(upper=0.03))
    assert result.density().max() <= 0.03 + 1e-12


def bars(first, gap):
    picture = np.zeros((48, 72))
    picture[8:40, first : first + 12] = picture[8:40, first + 12 + gap : first + 24 + gap] = 1
    return picture


def test_a_gap_that_the_inputs_share_stays_open_and_one_input_leaves_no_crack():
    def middle(*images):
        return sb.barycenter(np.array(images), support="input").density()[24] * bars(0, 0).sum()

    assert middle(bars(10, 2), bars(20, 2), bars(15, 2))[27:29].max() < 0.05
    assert middle(bars(10, 0), bars(20, 0), bars(18, 0), bars(12, 8))[20:36].min() > 0.25


@pytest.mark.parametrize(("model", "height"), [(sb.TV(200), 0.9), (sb.KL(200), 0.75)])
def test_unbalanced_peaks_keep_their_height_without_grain(model, height):
    def bump(row, column):
        return np.outer(norm.pdf(np.arange(56), row, 3), norm.pdf(np.arange(56), column, 4))

    fields = np.array([bump(20, 21), bump(27, 24), bump(23.5, 30)])
    found = sb.barycenter(fields, support="input", unbalanced=model, tol=1e-3).density()
    cells, shares = np.indices(found.shape).reshape(2, -1), found.ravel() / found.sum()
    bell = multivariate_normal(cells @ shares, np.cov(cells, aweights=shares, ddof=0))
    assert distance(shares, bell.pdf(cells.T)) < 0.06 and np.abs(bell.mean - [23.5, 25]).max() < 0.2
    assert found.max() > height * fields.max() > 1.1 * fields.mean(axis=0).max()


@pytest.mark.parametrize("model", [None, sb.TV(40)], ids=["balanced", "tv"])
def test_narrow_peaks_are_as_high_as_between_smaller_cells(model):
    """Cells that are cut in nine come close to patches. Each peak moves on its own, as showers do."""
    random, x = np.random.default_rng(0), np.arange(40)
    centres = 10 + 10 * np.indices((3, 3)).reshape(2, 9, 1) + random.uniform(-2.5, 2.5, (5, 2, 9, 1))
    sides = norm.pdf(x, centres, random.uniform(0.7, 1.5, centres.shape))
    fields = np.einsum("mki,mkj->mij", sides[:, 0], sides[:, 1]) + 0.005
    small = np.kron(fields, np.ones((3, 3)) / 9)
    fine = sb.barycenter(small, support="input", unbalanced=model and sb.TV(9 * model.price), tol=1e-3)
    expected = fine.to_grid().reshape(40, 3, 40, 3).sum(axis=(1, 3))
    found = sb.barycenter(fields, support="input", unbalanced=model, tol=1e-3).density()
    heights = [own[5:35, 5:35].reshape(3, 10, 3, 10).max(axis=(1, 3)) for own in (found, expected)]
    assert np.mean(heights[0] / heights[1]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("model", [None, sb.TV(200)])
def test_a_mask_stays_empty_and_leaves_the_rest_smooth(model):
    x = np.arange(56)
    fields = norm.pdf(x, 25, [[[3]], [[5]]]) * norm.pdf(x, [[18], [33]], 4)[:, :, None]
    sea = np.add.outer(x, x) < 66
    mask = sb.Bounds(upper=np.where(sea, np.inf, 0))
    found = sb.barycenter(fields, support="input", constraint=mask, unbalanced=model).density()
    assert not found[~sea].any()
    assert distance(found, np.outer(norm.pdf(x, 25.5, 4), norm.pdf(x, 25, 4))) < 0.05
