"""A tracker that is fed one scan at a time."""

import pickle

import jax
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_smc as smc
from numpyro_smc import tracking
from tests.checks import KEY
from tests.tracking.models import PARAMS, PROBLEMS


def lanes(times, y):
    smc.multi_target(
        "c",
        times=times,
        birth=dist.Normal(0.0, 30.0),
        transition=tracking.random_walk(0.2),
        observation=tracking.position_sensor(0.3, 1),
        association=tracking.Scans(0.9, 0.3, 2.0, 0.95),
        clutter=dist.Uniform(-100.0, 100.0),
        obs=y,
    )


@pytest.mark.exact
@pytest.mark.heavy
def test_tracks_keep_their_ids_and_scans_share_compiled_code():
    rng = np.random.default_rng(0)
    homes, lives = (
        np.array([-40, -10, 20, 50, -10]),
        np.array([[0, 60], [0, 20], [5, 60], [15, 60], [35, 60]]),
    )
    pf = smc.RBMCDA(lanes, num_particles=50, max_targets=64)
    compiled, compiling, ids, labels = [], [], [[] for _ in homes], [[] for _ in homes]

    def listen(event, seconds, **_):
        compiled.extend([event] if "jaxpr_to_mlir" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for scan in range(60):
            seen = np.flatnonzero((lives[:, 0] <= scan) & (scan < lives[:, 1]) & (rng.random(5) < 0.9))
            y = np.append(rng.normal(homes[seen], 0.3), rng.uniform(-100, 100, 1 + rng.poisson(1)))
            data, before = (np.full(len(y), float(scan)), y), len(compiled)
            result = pf.resume(result, KEY, *data) if scan else pf.run(KEY, *data)  # noqa: F821
            tracks = result.tracks(min_detections=3)
            compiling += [scan] if len(compiled) > before else []
            assert len(set(tracks.id)) == len(set(tracks.target))
            for row, number, label in zip(tracks.row, tracks.id, tracks.target, strict=True):
                if 0 <= row < len(seen):
                    ids[seen[row]].append(number), labels[seen[row]].append(label)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiling == [0, 1]
    assert [len(set(own)) for own in ids] == [1] * 5 and len({own[0] for own in ids}) == 5
    assert max(len(set(own)) for own in labels) > 1


@pytest.mark.exact
def test_padding_changes_nothing_that_is_shown():
    """With room for every association the filter is exact, so a stream equals the whole."""
    problem = PROBLEMS["scans"]
    pf = smc.RBMCDA(problem.model, num_particles=500, params=PARAMS)
    whole, first = pf.run(KEY, *problem.data), pf.run(KEY, *problem.chunk(slice(3)))
    rows = np.array([9, 3, 8, 4, 5, 6, 7])
    later = pf.resume(pickle.loads(pickle.dumps(first)), KEY, *problem.chunk(rows))
    np.testing.assert_allclose(later.log_likelihood, problem.exact().log_likelihood, atol=1e-3)
    np.testing.assert_allclose(later.step_log_likelihood, whole.step_log_likelihood[rows], atol=1e-3)
    np.testing.assert_allclose(later.num_live, whole.num_live[rows], atol=1e-3)
    np.testing.assert_array_equal(later.times, problem.times[rows])
    idata = smc.to_inference_data(later, num_samples=5)
    np.testing.assert_allclose(idata.observed_data["c_obs"][:, 0], problem.y[rows], rtol=1e-6)
    matplotlib.use("agg")
    assert len(smc.plot_tracks(later).lines[0].get_xdata()) == (later.labelling() == 0).sum()
