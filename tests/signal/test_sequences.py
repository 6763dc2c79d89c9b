import itertools

import numpy as np
import pytest

from featurestore.signal.sequences import as_network, best_labels, run_network


@pytest.mark.parametrize("steps", [8, 61, 200])
def test_a_network_scores_as_it_did_in_pytorch(steps):
    torch = pytest.importorskip("torch")
    from benchmarks.sequence_fitting import Layer, build, exported

    torch.manual_seed(0)
    layers = [Layer(16, 8, stride=4), Layer(32, 4, stride=2), Layer(16, 3, dilation=4), Layer(5, 1)]
    network = build(3, layers)
    network(torch.randn(4, 3, 64) * 3 + 1)  # so that the batch normalisations aren't identities
    inputs = np.random.default_rng(0).standard_normal((steps, 3), np.float32)
    ours = run_network(as_network(exported(network)), inputs)
    theirs = network(torch.from_numpy(inputs.T[None]))[0].detach().numpy().T
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_labels_are_the_best_of_all_paths(seed):
    random = np.random.default_rng(seed)
    scores, costs = random.normal(0, 2, (7, 3)).astype(np.float32), np.float32([0, 0.5, 1.5])

    def total(path):
        changes = sum(costs[a] + costs[b] for a, b in itertools.pairwise(path) if a != b)
        return scores[range(len(path)), path].sum() - changes

    best = max(itertools.product(range(3), repeat=7), key=total)
    assert tuple(best_labels(scores, costs)) == best
