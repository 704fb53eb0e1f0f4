"""`SMC2Result.get_samples` and `print_summary`, on a cloud whose weights are known."""

from dataclasses import replace

import numpy as np
import pytest

import numpyro_smc as smc
from tests.checks import KEY
from tests.models import Y, ar1


def test_samples_and_the_table_follow_the_weights(capsys):
    result = smc.SMC2(ar1, num_particles=100, progress_bar=False).run(KEY, Y[:3])
    values = np.repeat([[1.0, 3.1], [2.0, -3.1]], 50, 0)
    result = replace(
        result,
        params={"q": values[:, 0], "turn": values[:, 1:]},
        log_weights=np.log(np.repeat([0.016, 0.004], 50)),
        _angles=("turn",),
    )
    assert (result.get_samples()["q"] == 1).sum() == 80
    assert result.get_samples(group_by_chain=True)["turn"].shape == (1, 100, 1)
    result.print_summary(prob=0.5)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    assert rows["mean"] == ["std", "median", "25.0%", "75.0%", "n_eff"]
    np.testing.assert_allclose(np.float64(rows["q"]), [1.2, 0.4, 1, 1, 1, 1 / (0.8**2 + 0.2**2)], atol=0.005)
    np.testing.assert_allclose(float(rows["turn[0]"][0]), 0.8 * 3.1 + 0.2 * (2 * np.pi - 3.1), atol=0.005)
    with pytest.raises(ValueError, match="probability"):
        result.print_summary(90)
