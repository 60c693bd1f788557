"""Windows of any shape: discs, polygons, masks and the points' own outline."""

import numpy as np
import pytest
from PIL import Image

import upde
from upde.losses.individuals.sightings import Sightings

L_SHAPE = np.array([[0, 0], [100, 0], [100, 40], [40, 40], [40, 100], [0, 100.0]])
L_MASK = (np.indices((100, 100)) < 40).any(0)


def scattered(holds, count=600, seed=0):
    points = 100 * np.random.default_rng(seed).random((20 * count, 2))
    return points[holds(*points.T)][:count]


def in_disc(x, y):
    return np.hypot(x - 50, y - 50) < 50


def in_l(x, y):
    return np.minimum(x, y) < 40


def read(points, **options):
    return upde.read({"x": points[:, 0], "y": points[:, 1]} | options.pop("columns", {}), kind="positions", **options)


def areas(data):
    return [data.windows[view.window].mean() * np.prod(data.lengths) for view in data.profiles]


@pytest.mark.parametrize(
    ("holds", "window", "area", "tolerance"),
    [
        (in_disc, None, np.pi * 50**2, 0.04),
        (in_disc, "disc", np.pi * 50**2, 0.01),
        (in_l, None, 6400, 0.06),
        (in_l, L_SHAPE, 6400, 0.005),
        (in_l, L_MASK, 6400, 0.005),
    ],
)
def test_a_window_has_the_area_of_its_shape(holds, window, area, tolerance):
    assert areas(read(scattered(holds), window=window)) == [pytest.approx(area, rel=tolerance)]


def test_random_and_clumped_points_nearly_always_keep_their_rectangle():
    generator = np.random.default_rng(0)
    patterns = [100 * generator.random((count, 2)) for count in (30, 100, 300) * 4]
    patterns += [100 * generator.random((25, 1, 2)) + 2 * generator.normal(size=(25, 12, 2)) for _ in range(4)]
    assert sum(bool(read(points.reshape(-1, 2)).windows) for points in patterns) <= 1


def test_files_of_a_mask_and_a_polygon_are_in_pixels_with_a_row_for_each_y(tmp_path, write_csv):
    points = scattered(lambda x, y: (x < 80) & (y < 30))
    mask = np.zeros((50, 100), dtype=np.uint8)
    mask[:30, :80] = 255
    Image.fromarray(mask).save(tmp_path / "mask.png")
    write_csv(tmp_path / "corners.csv", {"y": [0, 0, 30, 30, 0], "x": [0, 80, 80, 0, 0]})
    for name in ("mask.png", "corners.csv"):
        data = read(points, window=str(tmp_path / name), pixel=2)
        assert (data.period, areas(data)) == ((160, 60), [pytest.approx(9600)])


def test_each_movie_has_its_own_window():
    points = np.concatenate([scattered(in_disc), 25 + scattered(in_disc, seed=1) / 2])
    data = read(points, window="disc", columns={"movie": np.repeat([1, 2], 600)})
    assert areas(data) == pytest.approx([np.pi * 50**2, np.pi * 25**2], rel=0.015)


def test_the_offsets_in_a_disc_have_the_density_of_two_circles_overlap():
    data = read(scattered(in_disc), window="disc")
    sightings, radius, r = Sightings.of(data, data.profiles), data.lengths[0] / 2, np.array([0, 20, 60, 95.0])
    overlap = 2 * radius**2 * np.arccos(r / (2 * radius)) - r / 2 * np.sqrt(4 * radius**2 - r**2)
    found = sightings.windows.density_of_offsets(np.outer(r, [0.6, -0.8]), sightings.frames)
    assert found * np.pi * radius**2 == pytest.approx(overlap / (np.pi * radius**2), abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": L_MASK}, r"row \d+: the point .* lies outside data.window"),
        ({"window": L_SHAPE / 2}, r"It spans 0..50 by 0..50, and the points span"),
        ({"window": np.array([[0, 0], [100, 100], [100, 0], [0, 100]])}, "crosses itself"),
        ({"window": np.zeros((9, 9))}, "not 0 inside"),
        ({"window": "dish.png"}, "disc, outline or a file"),
        ({"window": "disc", "boundary": "periodic"}, "periodic"),
    ],
)
def test_a_window_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(upde.InputError, match=message):
        read(scattered(in_disc), **options)


def test_a_mask_has_its_own_pixel_beside_points_with_a_unit_and_is_seen_to_be_upside_down(tmp_path):
    x, y = scattered(in_l).T
    np.save(tmp_path / "mask.npy", L_MASK[::2, ::2])
    options = {"kind": "positions", "window": tmp_path / "mask.npy", "pixel": 2}
    assert areas(upde.read({"x_um": x, "y_um": y}, **options)) == [pytest.approx(6400, rel=0.005)]
    with pytest.raises(upde.InputError, match="upside down"):
        upde.read({"x_um": x, "y_um": 100 - y}, **options)
