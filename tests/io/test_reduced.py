import numpy as np
import pytest
from skimage.measure import block_reduce

from tests.helpers import rewrite
from treegpu.io import reduced as reduced_module
from treegpu.io.grid import Window
from treegpu.io.raster import Raster
from treegpu.io.reduced import reduced


@pytest.mark.parametrize("factor", [2, 5])
def test_a_reduced_raster_holds_the_means_of_its_valid_pixels(files, tmp_path, monkeypatch, factor):
    monkeypatch.setattr(reduced_module, "_STRIP_PIXELS", 300)
    values = np.random.default_rng(0).integers(1, 255, (2, 43, 61)).astype("u1")
    values[:, np.add(*np.indices((43, 61))) < 17] = 0
    raster = Raster.open(rewrite(files["pan"], tmp_path / "a.tif", values), "image")
    coarse = reduced(raster, factor + 0.9)
    whole = values[:, : 43 // factor * factor, : 61 // factor * factor]
    sums, counts = (block_reduce(layer, (1, factor, factor)) for layer in (whole, whole > 0))
    expected = np.where(counts >= factor**2 / 2, sums / np.maximum(counts, 1), np.nan)
    np.testing.assert_allclose(coarse.read(), expected, rtol=1e-6)
    np.testing.assert_allclose(coarse.read(Window(1, 2, 6, 7)), expected[:, 1:7, 2:9], rtol=1e-6)
    assert coarse.grid.xy(3, 4) == raster.grid.xy(3 * factor, 4 * factor)
