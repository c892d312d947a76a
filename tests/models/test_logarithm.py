import numpy as np

from models.numerics.logarithm import log
from models.regression.scale import to_scale


def test_agrees_with_numpy_to_the_last_few_bits():
    values = np.r_[np.geomspace(1e-307, 1e308, 2000), np.linspace(0.5, 2, 3001), np.nextafter(1, [0, 2])]
    np.testing.assert_allclose([log(value) for value in values], np.log(values), rtol=1e-15)


def test_loads_outside_its_domain_still_have_their_place_on_the_working_scale():
    loads = np.tile([np.nan, np.inf, 0.0, -5.0, 2.0], 8)
    z = np.empty(len(loads))
    to_scale(loads, 1.0, 0.0, z)
    np.testing.assert_allclose(z, np.tile([np.nan, np.inf, np.log(0.1) - 1, np.log(0.1) - 3, np.log(2)], 8))
