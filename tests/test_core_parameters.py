"""What the inner loop does to the parameters besides following the gradient."""

import numpy as np
import torch
from core_support import WELLS, fit, with_features
from torch import nn

from isi_lightning import MLP, Committor, Inner, Outer
from isi_lightning.inputs import Inputs
from isi_lightning.parameters import RunningMean, average_over_ranks, feature_weights


def test_the_running_mean_is_that_of_the_moments_added():
    history, current = torch.randn(5, 3), torch.full((3,), 9.0)
    mean = RunningMean([current])
    for row in history:
        current.copy_(row)
        mean.add()
    torch.testing.assert_close(mean.values[0], history.mean(0))


def test_each_tensor_gets_its_own_piece_of_the_average():
    tensors = [torch.tensor(1.0), torch.arange(6.0).view(2, 3).T, torch.ones(2)]
    halves = [tensor / 2 for tensor in tensors]
    average_over_ranks(tensors, lambda flat: flat / 2)
    torch.testing.assert_close(tensors, halves)


def test_feature_weights_are_found_only_in_a_linear_first_layer():
    inputs = Inputs(10, with_slow=True)
    network, features = MLP().build(inputs.size, 2), torch.randn(4, 10)
    feature_weights(network, inputs).zero_()
    assert network(inputs(features)).std(0).max() < 1e-6  # the slow coordinates are still 0
    assert network[0].weight[:, 10:].all()
    assert feature_weights(nn.Sequential(nn.LayerNorm(inputs.size), network), inputs) is None
    assert feature_weights(MLP().build(10, 2), Inputs(10, with_slow=False)) is None


def test_regularisation_shifts_the_first_layer_to_the_slow_coordinates():
    frames = WELLS.frames()
    noise = np.random.default_rng(0).normal(size=(len(frames), 20))
    frames = with_features(frames, np.hstack([frames.features, noise]))

    def share_on_features(regularisation):
        inner = Inner(40, 128, regularisation=regularisation)
        weight = fit(Committor(), frames, inner=inner, outer=Outer(4)).network[0].weight
        return weight[:, :21].norm() / weight.norm()

    assert share_on_features(1.0) < 0.5 * share_on_features(0.0)
